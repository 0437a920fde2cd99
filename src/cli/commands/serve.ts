import { setTimeout as sleep } from 'node:timers/promises';
import pino from 'pino';
import { EXIT, type ExitCode } from '../output.ts';
import { type ServeFlags, Service } from '../service.ts';

export type { ServeFlags };

/** If nothing reads the log, lines are dropped rather than held until memory runs out. */
const LOG_BUFFER_BYTES = 16 * 2 ** 20;

export async function serve(flags: ServeFlags): Promise<ExitCode> {
  const destination = pino.destination({
    sync: false,
    maxLength: LOG_BUFFER_BYTES,
    minLength: 8192,
    periodicFlush: 50,
  });
  const log = pino({ level: flags.logLevel, base: undefined }, destination);
  // A crash would take every request in flight with it. The one that failed is refused by its deadline.
  process.on('unhandledRejection', (error) =>
    log.error({ problem: error instanceof Error ? error.stack : String(error) }, 'unexpected failure'),
  );
  const stopSignal = new Promise<NodeJS.Signals>((resolve) => process.on('SIGTERM', resolve).on('SIGINT', resolve));

  const service = new Service(flags, log);
  const signal = await Promise.race([stopSignal, service.start().then(() => stopSignal)]);
  log.info({ signal }, 'shutting down');
  process.once('SIGINT', () => process.exit(EXIT.error));
  service.drain();
  // The API server goes on sending requests until it has seen the pod leave the Service.
  if (signal === 'SIGTERM') await sleep(flags.shutdownDelay);
  await service.close();
  await new Promise((closed) => destination.once('close', closed).once('error', closed).end());
  return EXIT.allow;
}
