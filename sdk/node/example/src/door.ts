import { doorNeed, TokenError, type Claims, type Verifier, type Watch } from "@wonlycloud/ams-verifier";
import type { Socket } from "socket.io";
import { Connection, SUCCESS } from "./connection.js";
import type { Guests } from "./guests.js";

// The app matches this string as it is misspelt, and then signs in.
const NEED_AUTH = "RETRUN_NEED_AUTH_STRING";
// Each costs an exchange at sign-in, and the issue limit is 60 a minute by default.
const MAX_EXPECTED = 8;

export interface Doors {
  /** AMS lets anyone share any name, so who owns a door is for this service to know. */
  ownerOf(door: string): string | undefined;
  /** The doors at which this user may be a guest. It is only a hint: AMS's lists decide. */
  expectedFor(username: string): string[];
  unlock(door: string): void;
}

/** Speaks the app's events on one socket. */
export function serveApp(socket: Socket, verifier: Verifier, guests: Guests, doors: Doors): void {
  const connection = new Connection(socket);
  let session: Watch | undefined;

  const signOut = () => {
    session?.stop();
    session = undefined;
  };
  const ended = ({ code, returnString }: TokenError) => {
    signOut();
    connection.tell("MSG_USER_AUTH", returnString);
    // After an expiry, a rotation or an outage, the app signs in again on the same connection.
    if (code === "revoked") socket.disconnect(true);
  };
  socket.on("disconnect", signOut);

  /** Rejects unless this verified token may unlock the door. */
  const admit = async (token: string, claims: Claims, door: string) => {
    const owner = doors.ownerOf(door);
    if (owner && owner !== claims.username && !claims.resource) await guests.admit(token, door, owner);
    else await verifier.verify(token, doorNeed(door, owner));
  };
  /** Any plain token of the user, or one that a door's owner shared with them. */
  const heldBy = (username: unknown) => (claims: Claims) => {
    if (claims.username !== username) throw new TokenError("invalid", "it is another user's");
    return claims.resource ? { resource: claims.resource, owner: doors.ownerOf(claims.resource) } : {};
  };

  connection.answer("MSG_USER_AUTH", async ({ username, token }) => {
    signOut();
    const watch = await verifier.watch(token, heldBy(username));
    watch.signal.throwIfAborted();
    watch.signal.addEventListener("abort", () => ended(watch.signal.reason as TokenError));
    session = watch;
    if (!socket.connected) signOut();
    // So that a guest who is signed in can unlock while AMS is away. The sign-in does not depend on it.
    for (const door of doors.expectedFor(watch.claims.username).slice(0, MAX_EXPECTED)) {
      admit(token as string, watch.claims, door).catch(() => undefined);
    }
    return SUCCESS;
  });

  connection.answer("MSG_USER_HEARTBEAT", () => (session ? SUCCESS : NEED_AUTH));

  connection.answer("MSG_USER_TRANSPORT", async ({ token, uuid, cmd = "REMOTE_UNLOCK" }) => {
    if (!session) return NEED_AUTH;
    if (typeof uuid !== "string" || cmd !== "REMOTE_UNLOCK") return "RETURN_INVALID_BODY_STRING";
    const claims = await verifier.verify(token, heldBy(session.claims.username));
    await admit(token as string, claims, uuid);
    doors.unlock(uuid);
    return SUCCESS;
  });
}
