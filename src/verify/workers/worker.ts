export { compilePolicy } from '../../policy/compile.ts';
export { acceptSignature } from '../accept/accept.ts';
