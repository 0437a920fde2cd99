import * as fc from 'fast-check';
import { afterAll } from 'vitest';
import { cleanUp, stopServers } from './process.ts';

/** Set SEED to explore other inputs. */
fc.configureGlobal({ seed: Number(process.env.SEED ?? 20_301), numRuns: 500 });

afterAll(async () => {
  await stopServers();
  cleanUp();
});
