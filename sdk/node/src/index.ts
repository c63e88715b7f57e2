export { doorNeed, type Attitude, type Claims, type Need } from "./claims.js";
export { TokenError, type Refusal, type ReturnString } from "./errors.js";
export { claimsOf, requireToken, type HttpRequest, type HttpResponse } from "./middleware.js";
export type { Logger, Options } from "./options.js";
export { Verifier, type Demand, type Watch } from "./verifier.js";
