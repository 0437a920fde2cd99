import { setTimeout as sleep } from 'node:timers/promises';
import pino from 'pino';
import { within } from '../../concurrency/timing.ts';
import { LogOutput } from '../../telemetry/log-output.ts';
import type { ServeFlags } from '../../service/flags.ts';
import { Service } from '../../service/service.ts';
import { EXIT, type ExitCode } from '../output.ts';

const LAST_LOG_WRITE_MS = 2000;

export async function serve(flags: ServeFlags): Promise<ExitCode> {
  const output = new LogOutput();
  const log = pino({ level: flags.logLevel, base: undefined }, output);
  // Log instead of crashing, which would drop every request in flight. The affected request fails at its deadline.
  process.on('unhandledRejection', (error) =>
    log.error({ problem: error instanceof Error ? error.stack : String(error) }, 'unexpected failure'),
  );
  const stopSignal = new Promise<NodeJS.Signals>((resolve) => process.on('SIGTERM', resolve).on('SIGINT', resolve));

  const service = new Service(flags, log, () => output.droppedLines);
  const signal = await Promise.race([stopSignal, service.start().then(() => stopSignal)]);
  log.info({ signal }, 'shutting down');
  process.once('SIGINT', () => process.exit(EXIT.error));
  service.drain();
  // The API server goes on sending requests until it has seen the pod leave the Service.
  if (signal === 'SIGTERM') await sleep(flags.shutdownDelay);
  await service.close();
  await within(output.close(), LAST_LOG_WRITE_MS, () => undefined);
  return EXIT.allow;
}
