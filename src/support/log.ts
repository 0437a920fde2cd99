type LogMethod = (fields: object, message: string) => void;

/** The subset of pino's logger that most modules use, so that they need not depend on pino. */
export interface Log {
  readonly info: LogMethod;
  readonly warn: LogMethod;
  readonly error: LogMethod;
}
