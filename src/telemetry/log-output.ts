import pino from 'pino';

const BATCH_LINES = 128;
const BATCH_MS = 20;
const BUFFER_BYTES = 16 * 2 ** 20;

/**
 * A pino destination that writes to stdout asynchronously, in batches. If the buffer fills because nothing reads
 * stdout, lines are dropped and counted, so logging never blocks or grows without bound.
 */
export class LogOutput {
  droppedLines = 0;
  readonly #destination = pino.destination({ sync: false, maxLength: BUFFER_BYTES, maxWrite: 2 ** 18 });
  #lines: string[] = [];
  #timer: NodeJS.Timeout | undefined;

  constructor() {
    this.#destination.on('drop', (batch: string) => (this.droppedLines += batch.split('\n').length - 1));
  }

  write(line: string): void {
    if (this.#lines.push(line) >= BATCH_LINES) this.#flush();
    else this.#timer ??= setTimeout(() => this.#flush(), BATCH_MS);
  }

  close(): Promise<unknown> {
    this.#flush();
    return new Promise((closed) => this.#destination.once('close', closed).once('error', closed).end());
  }

  #flush(): void {
    clearTimeout(this.#timer);
    if (this.#lines.length > 0) this.#destination.write(this.#lines.join(''));
    this.#lines = [];
    this.#timer = undefined;
  }
}
