// X.509 subjects as Notation writes and compares them, such as `C=US, ST=WA, O=Example`.
import type { X509Certificate } from 'node:crypto';
import { InputError } from '../../support/errors.ts';
import { quote } from '../../support/text.ts';
import { structureOf } from '../x509/certificate.ts';

/** A distinguished name: each value under its attribute's short name, such as CN. */
export type Subject = Readonly<Record<string, string>>;

const SHORT_NAMES = new Map(
  Object.entries({
    3: 'CN',
    5: 'SERIALNUMBER',
    6: 'C',
    7: 'L',
    8: 'ST',
    9: 'STREET',
    10: 'O',
    11: 'OU',
    17: 'POSTALCODE',
  }).map(([number, name]) => [`2.5.4.${number}`, name]),
);
const MANDATORY = ['C', 'ST', 'O'];
const ATTRIBUTE_AND_VALUE = /\s*([a-z]+)\s*=((?:[^,;+\\]|\\.)*)(?:[,;](?!\s*$)|$)/giy;
const BMP_STRING = 30;
/** The index of `subject` in a version 3 TBSCertificate. */
const SUBJECT_FIELD = 5;

/**
 * Parses an RFC 4514 distinguished name, with or without Notation's `x509.subject:` prefix. Throws an InputError if C,
 * ST or O is missing, an attribute is unknown or repeated, a value is in hex, or attributes are joined by `+`.
 */
export function parseSubject(written: string): Subject {
  const text = written.replace(/^\s*x509\.subject:/, '');
  const found = [...text.matchAll(ATTRIBUTE_AND_VALUE)];
  if (found.map(([whole]) => whole).join('') !== text)
    throw new InputError(
      'write a subject as C=US, ST=WA, O=Example, with a backslash before any , ; + or \\ in a value',
    );
  const subject: Record<string, string> = {};
  for (const [, type = '', value = ''] of found) {
    const name = type.toUpperCase().replace(/^S$/, 'ST');
    if (![...SHORT_NAMES.values()].includes(name))
      throw new InputError(
        `the attribute ${quote(type)} is unknown; expected one of ${[...SHORT_NAMES.values()].join(', ')}`,
      );
    if (name in subject) throw new InputError(`the attribute ${name} stands twice`);
    if (value.trimStart().startsWith('#')) throw new InputError('a value in hex is not supported');
    subject[name] = unescapeValue(value);
  }
  const missing = MANDATORY.find((name) => !subject[name]);
  if (missing) throw new InputError(`a subject needs C, ST and O, and this has no ${missing}`);
  return subject;
}

function unescapeValue(value: string): string {
  const pieces = value.trimStart().match(/(?:\\[0-9a-f]{2})+|\\.|./gisu) ?? [];
  while (pieces.at(-1) === ' ') pieces.pop();
  const decode = (piece: string): string =>
    /^\\[0-9a-f]{2}/i.test(piece)
      ? Buffer.from(piece.replaceAll('\\', ''), 'hex').toString()
      : piece.replace(/^\\/, '');
  return pieces.map(decode).join('');
}

export function formatSubject(subject: Subject): string {
  const escape = (value: string): string => value.replace(/[,;+\\"<>]|^[ #]| $/g, '\\$&');
  return Object.entries(subject)
    .map(([name, value]) => `${name}=${escape(value)}`)
    .join(', ');
}

/**
 * Returns the certificate's subject, or undefined if Notation could not match it: an attribute is repeated, unknown, or
 * in a multi-valued RDN.
 */
export function subjectOf(certificate: X509Certificate): Subject | undefined {
  const rdns = structureOf(certificate).tbsCertificate.subs[SUBJECT_FIELD]?.subs ?? [];
  const subject: Record<string, string> = {};
  for (const rdn of rdns) {
    const [attribute, joined] = rdn.subs;
    const [type, value] = attribute?.subs ?? [];
    const name = SHORT_NAMES.get(type?.toOID() ?? '');
    if (!name || !value || joined || name in subject) return undefined;
    subject[name] =
      value.tag.number === BMP_STRING ? new TextDecoder('utf-16be').decode(value.value) : value.value.toString();
  }
  return subject;
}

/** True if `leaf` has every attribute of `wanted`, with exactly the same value. It may have others too. */
export function includesSubject(leaf: Subject, wanted: Subject): boolean {
  return Object.entries(wanted).every(([name, value]) => leaf[name] === value);
}
