// A replica's view of the break-glass entries. It also makes each opening and each use known, in the log and as an Event.
import type { Review } from '../admission/admission.ts';
import type { BreakGlassGate } from '../admission/break-glass-gate.ts';
import { breakGlassOf } from '../admission/response.ts';
import type { KubeApi } from '../cluster/api.ts';
import { breakGlassList, LEASE_API, mayOpenBreakGlass } from '../cluster/break-glass-leases.ts';
import { raiseWarningInBackground } from '../cluster/events.ts';
import type { KubeObject } from '../cluster/objects.ts';
import { SupervisedWatch } from '../cluster/supervised-watch.ts';
import {
  type BreakGlass,
  describeBreakGlass,
  isBreakGlassLease,
  isOpen,
  readBreakGlass,
  toBreakGlassReport,
} from '../policy/break-glass.ts';
import { messageOf } from '../support/errors.ts';
import type { Log } from '../support/log.ts';
import { printable } from '../support/text.ts';

export interface BreakGlassOptions {
  readonly api: KubeApi;
  readonly ownNamespace: string;
  readonly maxMs: number;
  /** Returns the time since which the webhook has guarded the Leases. An older one may be forged, and admits nothing. */
  readonly guardedSince: () => number;
  readonly log: Log;
  readonly signal: AbortSignal;
}

interface Watched {
  readonly entry: BreakGlass;
  /** The objects whose use of it already has an Event. */
  readonly usedBy: Set<string>;
}

/** Bounds the Events of one break-glass, so that a flood of pods is no flood of writes. The log has every use. */
const MAX_USE_EVENTS = 50;

export class BreakGlassWatch implements BreakGlassGate {
  readonly synced: Promise<undefined>;
  readonly maxMs: number;
  /** For metrics: how many entries this replica has seen open, and how many requests they admitted. */
  readonly counts = { opened: 0, used: 0 };
  readonly #options: BreakGlassOptions;
  /** By `namespace/name` of the Lease. */
  readonly #watched = new Map<string, Watched>();

  constructor(options: BreakGlassOptions) {
    this.#options = options;
    this.maxMs = options.maxMs;
    this.synced = new SupervisedWatch({
      ...options,
      ...breakGlassList(options.ownNamespace),
      onChange: (key, lease) => this.#read(key, lease),
      onRemove: (key) => this.#remove(key),
    }).synced;
  }

  get entries(): BreakGlass[] {
    const entries = [...this.#watched.values()].map(({ entry }) => entry);
    return entries.filter(({ openedAt }) => openedAt >= this.#options.guardedSince());
  }

  entriesFor(namespace: string): BreakGlass[] {
    return this.entries.filter((entry) => entry.namespace === namespace);
  }

  mayOpen(userInfo: unknown, namespace: string): Promise<boolean> {
    return mayOpenBreakGlass(this.#options.api, this.#options.ownNamespace, userInfo, namespace);
  }

  /** Logs each break-glass by which a request was admitted, and raises an Event at an object's first use of it. */
  noteUses({ route, request, response, findings }: Review): void {
    if (this.#watched.size === 0 || route !== 'validate' || !response.allowed || request.dryRun) return;
    const { kind, namespace, name, user } = request;
    const object = printable(`${kind} ${namespace}/${name}`, 400);
    for (const lease of new Set(findings.flatMap((finding) => breakGlassOf(finding) ?? []))) {
      const watched = this.#watched.get(`${this.#options.ownNamespace}/${lease}`);
      if (!watched) continue;
      const { entry, usedBy } = watched;
      this.counts.used++;
      this.#options.log.warn({ ...fieldsOf(entry), kind, name, user }, 'break-glass used');
      if (usedBy.has(object) || usedBy.size >= MAX_USE_EVENTS) continue;
      usedBy.add(object);
      this.#raise(
        entry,
        'BreakGlassUsed',
        `${object} was admitted by a break-glass: ${describeBreakGlass(entry)}`,
        object,
      );
    }
  }

  #read(key: string, lease: KubeObject): void {
    const { log, ownNamespace } = this.#options;
    if (!isBreakGlassLease(lease) || lease.metadata?.namespace !== ownNamespace) {
      this.#remove(key);
      return;
    }
    try {
      const entry = readBreakGlass(lease, this.maxMs);
      const known = this.#watched.get(key);
      const isNew = known === undefined || known.entry.uid !== entry.uid;
      this.#watched.set(key, { entry, usedBy: isNew ? new Set() : known.usedBy });
      if (!isNew || !isOpen(entry)) return;
      this.counts.opened++;
      log.warn(fieldsOf(entry), 'break-glass opened');
      this.#raise(entry, 'BreakGlassOpened', `A break-glass is open: ${describeBreakGlass(entry)}`, 'opened');
    } catch (error) {
      this.#remove(key);
      log.warn({ lease: key, problem: messageOf(error) }, 'a break-glass Lease is ignored');
    }
  }

  #remove(key: string): void {
    const entry = this.#watched.get(key)?.entry;
    this.#watched.delete(key);
    if (entry && isOpen(entry)) this.#options.log.warn(fieldsOf(entry), 'break-glass ended');
  }

  #raise({ name, uid }: BreakGlass, reason: string, message: string, occasion: string): void {
    const { api, log, ownNamespace: namespace } = this.#options;
    const about = { apiVersion: LEASE_API, kind: 'Lease', namespace, name, uid };
    raiseWarningInBackground(api, log, { lease: `${namespace}/${name}` }, { about, reason, message, occasion });
  }
}

function fieldsOf(entry: BreakGlass): object {
  const { name, ...terms } = toBreakGlassReport(entry);
  return { breakGlass: name, ...terms };
}
