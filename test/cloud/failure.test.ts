import { expect, test } from 'vitest';
import { CloudRefusal } from '../../src/cloud/call.ts';
import { explainFailure } from '../../src/cloud/failure.ts';

const fromAws = (name, httpStatusCode, message = 'no') =>
  Object.assign(new Error(message), { name, $metadata: { httpStatusCode } });
const explain = (error) => Object.values(explainFailure(error, 'the role', 'the right')).join('. ');

test.each([fromAws('AccessDeniedException', 400), new CloudRefusal(403, 'forbidden')])(
  '%s names the permission',
  (error) => expect(explain(error)).toContain('the role needs the right'),
);

test.each([
  [fromAws('ThrottlingException', 400), 'limiting requests'],
  [fromAws('KMSInternalException', 500), 'is failing'],
  [fromAws('UnrecognizedClientException', 403), 'could not sign in with the role'],
  [fromAws('AccessDenied', 403, 'Not authorized to perform sts:AssumeRoleWithWebIdentity'), 'could not sign in'],
  [fromAws('InvalidSignatureException', 400, 'Signature expired: 20300101T000000Z'), 'clock'],
  [fromAws('ValidationException', 400), 'Check the name and the settings'],
  [fromAws('CredentialsProviderError', undefined, 'connect ECONNREFUSED 127.0.0.1:80'), 'Check the way'],
  [new CloudRefusal(401, 'who are you'), 'could not sign in'],
  [new CloudRefusal(403, 'ForbiddenByFirewall: not from there'), 'firewall'],
  [new CloudRefusal(403, 'Cloud KMS API has not been used in project 1'), 'GOOGLE_CLOUD_QUOTA_PROJECT'],
])('%s does not', (error, advice) => {
  expect(explain(error)).toContain(advice);
  expect(explain(error)).not.toContain('the right');
});
