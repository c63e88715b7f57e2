// Stands in for phones, for the Go test that runs the door against a real AMS.
//
// Each line of input is {"phone", "event", "body"}; a phone connects at its first. Each line of
// output is the phone's name and then "ack", "cut", or an event with its return string. With
// "insist", the phone sends a refused request again with no pause, as the app does.
import { createInterface } from "node:readline";
import connect from "socket.io-client";

interface Order {
  phone: string;
  event: string;
  body: unknown;
  insist?: boolean;
}

const [url = ""] = process.argv.slice(2);
const phones = new Map<string, SocketIOClient.Socket>();

function dial(phone: string): SocketIOClient.Socket {
  const socket = connect(url, { forceNew: true, reconnection: false });
  for (const event of ["MSG_USER_AUTH_RSP", "MSG_USER_HEARTBEAT_RSP", "MSG_USER_TRANSPORT_RSP"]) {
    socket.on(event, (answer: { return_string: string }) => console.log(phone, event, answer.return_string));
  }
  socket.on("disconnect", () => console.log(phone, "cut"));
  phones.set(phone, socket);
  return socket;
}

createInterface({ input: process.stdin })
  .on("line", (line) => {
    const { phone, event, body, insist } = JSON.parse(line) as Order;
    const socket = phones.get(phone) ?? dial(phone);
    const send = () => socket.emit(event, body, () => console.log(phone, "ack"));
    if (insist) {
      socket.on(event.replace(/REQ$/, "RSP"), (answer: { return_string: string }) => {
        if (!answer.return_string.includes("SUCCESS")) send();
      });
    }
    send();
  })
  .on("close", () => process.exit());
