#!/usr/bin/env node
// Nothing is imported before this check, since the dependencies crash on an old Node with errors that name no cause.
const [major = 0, minor = 0] = process.versions.node.split('.').map(Number);

if (major < 24 || (major === 24 && minor < 15)) {
  console.error(`countersign needs Node.js 24.15 or newer, and this is ${process.versions.node}`);
  process.exit(2);
}

(await import('./heap.ts')).restartWithSmallHeap();
const { main } = await import('./main.ts');
await main(process.argv);
