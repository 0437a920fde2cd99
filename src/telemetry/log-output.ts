import pino from 'pino';

const BATCH_BYTES = 2 ** 16;
const BATCH_MS = 20;
const BUFFER_BYTES = 16 * 2 ** 20;

/**
 * A pino destination that writes to stdout asynchronously, in batches. If the buffer fills because nothing reads
 * stdout, lines are dropped and counted, so logging never blocks or grows without bound.
 */
export class LogOutput {
  droppedLines = 0;
  readonly #destination = pino.destination({
    sync: false,
    contentMode: 'buffer',
    maxLength: BUFFER_BYTES,
    maxWrite: 2 ** 18,
  });
  /** Lines wait as bytes. As strings they would outlive the young generation, and cause a full collection many times a second. */
  readonly #batch = Buffer.alloc(BATCH_BYTES);
  #length = 0;
  #timer: NodeJS.Timeout | undefined;

  constructor() {
    this.#destination.on('drop', (batch: Buffer) => (this.droppedLines += batch.toString().split('\n').length - 1));
  }

  write(line: string): void {
    // UTF-8 takes at most three bytes for each UTF-16 unit.
    if (this.#length + 3 * line.length > BATCH_BYTES) this.#flush();
    if (3 * line.length > BATCH_BYTES) this.#send(Buffer.from(line));
    else this.#length += this.#batch.write(line, this.#length);
    this.#timer ??= setTimeout(() => this.#flush(), BATCH_MS);
  }

  close(): Promise<unknown> {
    this.#flush();
    return new Promise((closed) => this.#destination.once('close', closed).once('error', closed).end());
  }

  #flush(): void {
    clearTimeout(this.#timer);
    if (this.#length > 0) this.#send(Buffer.copyBytesFrom(this.#batch, 0, this.#length));
    this.#length = 0;
    this.#timer = undefined;
  }

  #send(bytes: Buffer): void {
    // The library's types know only of strings.
    this.#destination.write(bytes as unknown as string);
  }
}
