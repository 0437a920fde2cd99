import type { LoginFlags } from '../logins/cloud-identity.ts';
import type { TufFlags } from '../verify/public-root.ts';
import type { ClusterFlags } from './cluster-link.ts';
import type { TlsFlags } from './serving-certificate.ts';

export interface ServeFlags extends ClusterFlags, LoginFlags, TlsFlags, TufFlags {
  readonly policy?: string[];
  readonly certsDir?: string;
  readonly host?: string;
  readonly port: number;
  readonly opsPort: number;
  readonly pin?: boolean;
  readonly activateWebhooks?: boolean;
  readonly tagTtl: number;
  readonly denyTtl: number;
  readonly allowTtl: number;
  readonly staleTtl: number;
  readonly cacheMib: number;
  readonly registryTimeout: number;
  readonly registryStall: number;
  readonly keyRefresh: number;
  readonly receipts?: string;
  readonly auditStatus?: string;
  /** The longest break-glass, in milliseconds. 0 turns break-glass off. */
  readonly breakGlass?: number;
  readonly enforcementRecord?: string;
  readonly customWorkload?: string[];
  readonly workers?: number;
  readonly shutdownDelay: number;
  readonly logLevel: string;
  readonly tufRefresh: number;
}
