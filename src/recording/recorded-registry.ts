// Puts a recording between the verifier and the network. All that is above it runs as it does against a registry.
import type { Endpoint } from '../image/reference.ts';
import { allowsFallback, UndecidedError } from '../image/verdict.ts';
import type { ApiRequest } from '../registry/api.ts';
import type { Caller } from '../registry/caller.ts';
import { RegistryClient } from '../registry/client.ts';
import { isWebPage, pageInPlaceOf } from '../registry/front-end.ts';
import { header, type HttpResponse, HttpStatusError } from '../registry/http/exchange.ts';
import { RemoteRepository } from '../registry/repository.ts';
import { offersSignatureApi, SIGNATURE_API_HEADER } from '../registry/stores/extension.ts';
import { disguisedAbsence, isWebPage as startsLikePage } from '../registry/stores/lookaside.ts';
import { nextPath } from '../registry/stores/referrers.ts';
import { messageOf } from '../support/errors.ts';
import type { FullAnswer, Recording } from './recording.ts';

type ClientOptions = ConstructorParameters<typeof RegistryClient>[0];
type Answering = (address: string, ask: () => Promise<FullAnswer>) => Promise<FullAnswer>;

/** Stands for a web page that a lookaside sends in place of a signature. */
const BLANK_PAGE = Buffer.from('<html></html>');

/** Asks the registries, and adds each answer to the recording. An outage is not an answer, and is thrown as ever. */
export class RecordingClient extends RegistryClient {
  readonly #recording: Recording;

  constructor(recording: Recording, options?: ClientOptions) {
    super(options);
    this.#recording = recording;
  }

  override open(caller: Caller, endpoint: Endpoint): RemoteRepository {
    return new RecordedRepository(super.open(caller, endpoint), (address, ask) => this.#recording.record(address, ask));
  }
}

/** Answers from the recording alone. */
export class ReplayingClient extends RegistryClient {
  /**
   * What the recording could not give of a registry. The verifier forgives some failed requests, such as a mirror's or a
   * ban's look-up, but then its verdict is not the one that the registry would have led to.
   */
  readonly lacks: string[] = [];
  readonly #recording: Recording;

  constructor(recording: Recording) {
    super();
    this.#recording = recording;
  }

  override open(caller: Caller, endpoint: Endpoint): RemoteRepository {
    return new RecordedRepository(super.open(caller, endpoint), (address) =>
      this.#recording.replay(address).catch((error: unknown) => {
        if (address.startsWith(`${endpoint.host}/`)) this.lacks.push(messageOf(error));
        throw error;
      }),
    );
  }
}

class RecordedRepository extends RemoteRepository {
  readonly #live: RemoteRepository;
  readonly #answer: Answering;

  constructor(live: RemoteRepository, answer: Answering) {
    super(live.services, live.caller, live.endpoint);
    this.#live = live;
    this.#answer = answer;
  }

  /** A HEAD is recorded as a GET, so that every digest in the recording has the bytes behind it. */
  override request(request: ApiRequest): Promise<HttpResponse> {
    const get = { ...request, method: 'GET' } as const;
    const isListing = /\/referrers\/[^/]+$/.test(request.path) || request.path.includes('?');
    return this.#respond(request.path, async () => {
      const response = await (isListing ? this.#live.request(get).catch(lackOfApi) : this.#live.get(get));
      // The body of an error or a web page is left out, since a server may echo the login that it was sent.
      if (!('body' in response) || response.status !== 200) return { status: response.status };
      if (isWebPage(response) && isListing) return { status: 404 };
      if (isWebPage(response)) throw pageInPlaceOf('content', response);
      const mediaType = header(response, 'content-type').replace(/\s*;.*/, '');
      return { status: 200, body: response.body, mediaType, next: isListing ? nextPath(response) : undefined };
    });
  }

  /** A 404 was checked when it was recorded. */
  override get(request: ApiRequest): Promise<HttpResponse> {
    return this.request(request);
  }

  override requestRoot(): Promise<HttpResponse> {
    return this.#respond('/v2/', async () => {
      const response = await this.#live.requestRoot();
      return { status: 200, hasSignatureApi: offersSignatureApi(response) || undefined };
    });
  }

  override async fetchElsewhere<T extends Buffer | undefined>(address: string, fetch: () => Promise<T>): Promise<T> {
    const toAnswer = (found: Buffer | undefined): FullAnswer =>
      found ? { status: 200, body: startsLikePage(found) ? BLANK_PAGE : found } : { status: 404 };
    const { status, body } = await this.#answer(address, () => fetch().then(toAnswer, lastingFailure));
    if (status === 401) throw disguisedAbsence(`${address} answered 403`);
    return body as T;
  }

  async #respond(path: string, ask: () => Promise<FullAnswer>): Promise<HttpResponse> {
    const { host, name } = this.endpoint;
    const answer = await this.#answer(host + path, () => ask().catch(lastingFailure));
    const { status, body = Buffer.alloc(0), mediaType, next, hasSignatureApi } = answer;
    if (status === 401) throw new UndecidedError('unauthorized', `${host} refused access to ${name}`);
    if (status === 500) throw new HttpStatusError(status, `${host}${path} answered 500`, false);
    const headers = {
      'content-type': mediaType,
      'content-length': String(body.length),
      link: next && `<${next}>; rel="next"`,
      [SIGNATURE_API_HEADER]: hasSignatureApi ? '1' : undefined,
    };
    return { status, body, headers, url: new URL(`https://${host}${path}`), complaint: '' };
  }
}

/** Some servers refuse every request for a tag, a file or an API that they lack, so a refusal is an answer too. */
function lastingFailure(error: unknown): FullAnswer {
  if (error instanceof UndecidedError && error.code === 'unauthorized' && !allowsFallback(error))
    return { status: 401 };
  throw error;
}

/** Some registries with no referrers API always answer it with a 500. */
function lackOfApi(error: unknown): { status: number } {
  if (error instanceof HttpStatusError && error.status === 500) return { status: 500 };
  throw error;
}
