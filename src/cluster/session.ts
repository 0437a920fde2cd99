import type { Dispatcher } from 'undici';

export interface Session {
  readonly headers: Record<string, string | string[]>;
  readonly dispatcher: Dispatcher;
}

/** Where the API server is, and how to authenticate to it. */
export interface Connection {
  readonly server: string;
  /** The cluster's name in the kubeconfig. */
  readonly name?: string | undefined;
  /** The pod's namespace, or that of the kubeconfig's context. */
  readonly namespace: string | undefined;
  authenticate(): Promise<Session>;
}
