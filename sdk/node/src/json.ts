/**
 * Reads a JSON object as AMS does: a missing or null member is empty, and one of another type is
 * an error. The error is the caller's own, since the parser's can quote its input.
 */
export class Fields {
  readonly #members: Record<string, unknown>;
  readonly #malformed: () => Error;

  constructor(value: unknown, malformed: () => Error) {
    if (typeof value !== "object" || value === null || Array.isArray(value)) throw malformed();
    this.#members = value as Record<string, unknown>;
    this.#malformed = malformed;
  }

  static parse(text: string, malformed: () => Error): Fields {
    let value: unknown;
    try {
      value = JSON.parse(text);
    } catch {
      throw malformed();
    }
    return new Fields(value, malformed);
  }

  raw(name: string): unknown {
    return this.#members[name];
  }

  string(name: string): string {
    return this.#typed(this.raw(name) ?? "", isString);
  }

  number(name: string): number {
    return this.#typed(this.raw(name) ?? 0, (value): value is number => Number.isFinite(value));
  }

  integer(name: string): number {
    return this.#typed(this.raw(name) ?? 0, (value): value is number => Number.isSafeInteger(value));
  }

  boolean(name: string): boolean {
    return this.#typed(this.raw(name) ?? false, (value) => typeof value === "boolean");
  }

  strings(name: string): string[] {
    return this.#typed(this.raw(name) ?? [], isList).map((item) => this.#typed(item, isString));
  }

  object(name: string): Fields | undefined {
    const value = this.raw(name) ?? undefined;
    return value === undefined ? undefined : new Fields(value, this.#malformed);
  }

  /** Unlike the others, this member must be there. */
  objects(name: string): Fields[] {
    return this.#typed(this.raw(name), isList).map((item) => new Fields(item, this.#malformed));
  }

  #typed<T>(value: unknown, is: (value: unknown) => value is T): T {
    if (!is(value)) throw this.#malformed();
    return value;
  }
}

const isString = (value: unknown) => typeof value === "string";
const isList = (value: unknown): value is unknown[] => Array.isArray(value);
