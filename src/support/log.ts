type LogMethod = (fields: object, message: string) => void;

/** The part of pino's logger that the inner layers use. */
export interface Log {
  readonly info: LogMethod;
  readonly warn: LogMethod;
  readonly error: LogMethod;
}
