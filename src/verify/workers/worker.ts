export { compilePolicy } from '../../policy/compile/policy.ts';
export { acceptSignature } from '../accept/accept.ts';
