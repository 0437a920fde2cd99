import type { LookupAddress } from 'node:dns';
import type { LookupFunction, Socket } from 'node:net';
import type { ConnectionOptions } from 'node:tls';
import { buildConnector } from 'undici';
import { systemCodeOf } from '../../support/errors.ts';

const CONNECT_TIMEOUT_MS = 5000;
const HEAD_START_MS = 250;
const MAX_ADDRESSES = 8;

/**
 * Returns a connector that dials the addresses at staggered times and keeps the first to connect (Happy Eyeballs, RFC
 * 8305). It does no DNS lookup. Node's own implementation abandons each attempt when it starts the next, so it fails
 * when one address is slow and the next is unresponsive.
 */
export function connectorTo(addresses: LookupAddress[], tlsOptions: ConnectionOptions): buildConnector.connector {
  return (options, callback) => {
    const waiting = alternateFamilies(addresses).slice(0, MAX_ADDRESSES);
    const errors: Error[] = [];
    const count = waiting.length;
    let isConnected = false;
    let timer: NodeJS.Timeout | undefined;

    const onSettled = (error: Error | null, socket: Socket | null): void => {
      if (isConnected) return void socket?.on('error', () => undefined).destroy();
      if (socket) {
        isConnected = true;
        clearTimeout(timer);
        callback(null, socket);
      } else if (error && errors.push(error) === count) {
        // Prefer a TLS error to a network error such as "no route", because it tells the user more.
        callback(errors.find((each) => !/^E[A-Z]+$|^UND_/.test(systemCodeOf(each) ?? '')) ?? error, null);
      } else dialNext();
    };
    const dialNext = (): void => {
      clearTimeout(timer);
      const address = waiting.shift();
      if (!address) return;
      timer = setTimeout(dialNext, HEAD_START_MS);
      const lookup: LookupFunction = (_hostname, _options, done) => process.nextTick(done, null, [address]);
      buildConnector({ ...tlsOptions, lookup, autoSelectFamily: true, timeout: CONNECT_TIMEOUT_MS })(
        options,
        onSettled,
      );
    };
    dialNext();
  };
}

function alternateFamilies(addresses: readonly LookupAddress[]): LookupAddress[] {
  const families = [...Map.groupBy(addresses, ({ family }) => family).values()];
  return addresses.flatMap((_, index) => families.flatMap((own) => own[index] ?? []));
}
