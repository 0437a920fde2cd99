import { networkInterfaces } from 'node:os';

// The suite binds fixed ports and mounts over /etc/hosts, and its tools would call out if they could.
if (!process.env.COUNTERSIGN_TEST_ISOLATED || Object.keys(networkInterfaces()).some((name) => name !== 'lo')) {
  throw new Error('run the end-to-end suite with: npm run test:e2e');
}
