import { createHash, X509Certificate } from 'node:crypto';
import { initializeCA, initializeCTLog, initializeTLog, initializeTSA } from '@sigstore/mock';
import { FULCIO_EXTENSIONS } from '../../src/signature/x509/fulcio-extensions.ts';
import { base64, CosignSigner, newKeyPair, publicPem } from './cosign.ts';

export const ISSUER = 'https://issuer.example';
export const SUBJECT = 'https://ci.example/team/app/release.yml@refs/tags/v1.2.3';
export const REPOSITORY = 'https://ci.example/team/app';
export const LOG_ENTRY = 'dev.sigstore.cosign/bundle';
export const CERTIFICATE = 'dev.sigstore.cosign/certificate';
export const GITHUB = 'https://token.actions.githubusercontent.com';
const LOG_URL = 'https://rekor.example';
const CLAIMS = { githubWorkflowRef: 'refs/tags/v1.2.3', sourceRepositoryURI: REPOSITORY };

/**
 * What Fulcio certifies for a run of GitHub Actions. `signer` is the reusable workflow that the run calls, if any, as
 * `OWNER/REPOSITORY/.github/workflows/FILE@REF`.
 */
export function githubRun({ repository, file = 'release.yml', ref = 'refs/tags/v1.2.3', trigger = 'push', signer }) {
  const buildConfigURI = `https://github.com/${repository}/.github/workflows/${file}@${ref}`;
  const subject = signer ? `https://github.com/${signer}` : buildConfigURI;
  const claims = {
    githubWorkflowTrigger: trigger,
    githubWorkflowRepository: repository,
    githubWorkflowRef: ref,
    buildSignerURI: subject,
    sourceRepositoryURI: `https://github.com/${repository}`,
    sourceRepositoryRef: ref,
    buildConfigURI,
    buildTrigger: trigger,
  };
  return { issuer: GITHUB, subject, claims };
}

const sha256 = (bytes) => createHash('sha256').update(bytes).digest();
const hash = (bytes) => ({ algorithm: 'sha256', value: sha256(bytes).toString('hex') });
const spki = ({ publicKey }) => publicKey.export({ type: 'spki', format: 'der' });

/** The bodies of Rekor's entry kinds. */
const BODIES = {
  hashedrekord: ({ signed, signature, pem }) => ({
    apiVersion: '0.0.1',
    kind: 'hashedrekord',
    spec: {
      data: { hash: hash(signed) },
      signature: { content: base64(signature), publicKey: { content: btoa(pem) } },
    },
  }),
  rekord: (parts) => ({ ...BODIES.hashedrekord(parts), kind: 'rekord' }),
  dsse: ({ payload, signature, pem }) => ({
    apiVersion: '0.0.1',
    kind: 'dsse',
    spec: { payloadHash: hash(payload), signatures: [{ signature: base64(signature), verifier: btoa(pem) }] },
  }),
  intoto: ({ blob, pem }) => ({
    apiVersion: '0.0.1',
    kind: 'intoto',
    spec: { content: { hash: hash(blob) }, publicKey: btoa(pem) },
  }),
  v2: ({ signed, signature, pem }) => ({
    apiVersion: '0.0.2',
    kind: 'hashedrekord',
    spec: {
      hashedRekordV002: {
        data: { algorithm: 'SHA2_256', digest: base64(sha256(signed)) },
        signature: {
          content: base64(signature),
          verifier: {
            keyDetails: 'PKIX_ECDSA_P256_SHA_256',
            x509Certificate: { rawBytes: base64(new X509Certificate(pem).raw) },
          },
        },
      },
    },
  }),
};

/** A private Sigstore: a CA, a certificate log, a signature log and a timestamp authority. */
export class Sigstore {
  keys = { ca: newKeyPair(), ctlog: newKeyPair(), tlog: newKeyPair(), tsa: newKeyPair() };

  static async create() {
    const sigstore = new Sigstore();
    const [ca, tsa] = [await initializeCA(sigstore.keys.ca), await initializeTSA(sigstore.keys.tsa)];
    const validFor = { start: '2000-01-01T00:00:00Z' };
    const authority = (...chain) => ({
      uri: 'https://ca.example',
      certChain: { certificates: chain.map((der) => ({ rawBytes: base64(der) })) },
      validFor,
    });
    const log = (keys) => ({
      baseUrl: LOG_URL,
      hashAlgorithm: 'SHA2_256',
      logId: { keyId: base64(sha256(spki(keys))) },
      publicKey: { rawBytes: base64(spki(keys)), keyDetails: 'PKIX_ECDSA_P256_SHA_256', validFor },
    });
    sigstore.root = JSON.parse(
      JSON.stringify({
        mediaType: 'application/vnd.dev.sigstore.trustedroot+json;version=0.1',
        certificateAuthorities: [authority(ca.rootCertificate)],
        timestampAuthorities: [authority(tsa.intCertificate, tsa.rootCertificate)],
        tlogs: [log(sigstore.keys.tlog)],
        ctlogs: [log(sigstore.keys.ctlog)],
      }),
    );
    return sigstore;
  }

  /** The policy file for this instance, after `edit` has had its way with a copy. */
  files(edit) {
    const root = structuredClone(this.root);
    edit?.(root);
    return { 'root.json': JSON.stringify(root) };
  }

  /** `claims` are Fulcio's extensions, by name. */
  async keyless({ subject = SUBJECT, issuer = ISSUER, at = new Date(), sct = true, claims = CLAIMS } = {}) {
    const keys = newKeyPair();
    const ca = await initializeCA(
      this.keys.ca,
      sct ? await initializeCTLog(this.keys.ctlog, at) : undefined,
      new Date(at - 5000),
    );
    const oid = (number) => `1.3.6.1.4.1.57264.1.${number}`;
    const extensions = [
      { oid: oid(1), value: issuer, legacy: true },
      ...Object.entries(claims).map(([name, value]) => ({
        oid: oid(FULCIO_EXTENSIONS[name]),
        value,
        legacy: FULCIO_EXTENSIONS[name] <= 6,
      })),
    ];
    const certificate = new X509Certificate(
      await ca.issueCertificate({ publicKey: spki(keys), subjectAltName: subject, extensions }),
    );
    const signerFields = { keyless: { issuer, subject }, trustedRootPath: 'root.json' };
    return this.signer({ keys, certificate, at, signerFields });
  }

  /** Signs as one run of GitHub Actions. See `githubRun`. */
  async signAsRun(image, run, write = 'bundle') {
    return (await this.keyless(githubRun(run)))[write](image);
  }

  /** A signer whose signatures this instance logs. Per signature: kind, log (false for none), stamp, at, logged. */
  signer({ keys = newKeyPair(), certificate, chain, at = new Date(), signerFields }) {
    const pem = certificate?.toString() ?? publicPem(keys);
    const witness = async ({ kind, log = true, stamp, logged, at: time = at, ...parts }) => {
      const body = log && BODIES[kind]({ ...parts, pem, ...logged });
      const [entry] = log ? Object.values(await (await initializeTLog(LOG_URL, this.keys.tlog, time)).log(body)) : [];
      const request = stamp && {
        artifactHash: sha256(stamp === 'blob' ? parts.blob : parts.signature),
        hashAlgorithmOID: '2.16.840.1.101.3.4.2.1',
        nonce: 1,
        policyOID: '1.2.3',
      };
      return {
        body,
        entry,
        timestamp: stamp && base64(await (await initializeTSA(this.keys.tsa, time)).timestamp(request)),
      };
    };
    return new CosignSigner({
      keys,
      witness: {
        signerFields: signerFields ?? { keyData: btoa(pem), trustedRootPath: 'root.json' },
        annotations: async (parts) => toAnnotations(await witness(parts), certificate, chain),
        material: async (parts) => toMaterial(await witness(parts), certificate, parts.kind === 'v2'),
      },
    });
  }
}

function toAnnotations({ entry, timestamp }, certificate, chain) {
  const { verification, ...Payload } = entry ?? {};
  return {
    [CERTIFICATE]: certificate?.toString(),
    'dev.sigstore.cosign/chain': chain?.join(''),
    [LOG_ENTRY]: entry && JSON.stringify({ SignedEntryTimestamp: verification.signedEntryTimestamp, Payload }),
    'dev.sigstore.cosign/rfc3161timestamp': timestamp && JSON.stringify({ SignedRFC3161Timestamp: timestamp }),
  };
}

function toMaterial({ body, entry, timestamp }, certificate, isV2) {
  const hexToBase64 = (hex) => base64(Buffer.from(hex, 'hex'));
  const toEntry = ({ verification: { inclusionProof: proof, signedEntryTimestamp } }) => ({
    logIndex: String(entry.logIndex),
    logId: { keyId: hexToBase64(entry.logID) },
    kindVersion: { kind: body.kind, version: body.apiVersion },
    canonicalizedBody: entry.body,
    inclusionProof: {
      logIndex: '0',
      treeSize: '1',
      hashes: [],
      rootHash: hexToBase64(proof.rootHash),
      checkpoint: { envelope: proof.checkpoint },
    },
    ...(!isV2 && { integratedTime: String(entry.integratedTime), inclusionPromise: { signedEntryTimestamp } }),
  });
  return {
    ...(certificate ? { certificate: { rawBytes: base64(certificate.raw) } } : { publicKey: { hint: 'hint' } }),
    tlogEntries: entry ? [toEntry(entry)] : [],
    timestampVerificationData: { rfc3161Timestamps: timestamp ? [{ signedTimestamp: timestamp }] : [] },
  };
}
