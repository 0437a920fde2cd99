// undici's main module also loads fetch, WebSocket, caches and mocks, which cost a replica 4 MiB and a tenth of its start.
// So this loads only the parts in use. Their paths are not public: undici is pinned, and every test with a server uses them.
import { createRequire } from 'node:module';
import type * as undici from 'undici';
import { lazily } from '../support/lazy.ts';

const require = createRequire(import.meta.url);

export const Agent = require('undici/lib/dispatcher/agent.js') as typeof undici.Agent;
export const buildConnector = require('undici/lib/core/connect.js') as typeof undici.buildConnector;
/** For proxies, and the other rare uses. */
export const wholeUndici = lazily<typeof undici>('undici');

// The main module gives every dispatcher this method.
const Dispatcher = require('undici/lib/dispatcher/dispatcher.js') as typeof undici.Dispatcher;
Dispatcher.prototype.request = require('undici/lib/api/api-request.js') as undici.Dispatcher['request'];
