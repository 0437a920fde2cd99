function refuseSchema(): never {
  throw new Error('a route has a schema, and Fastify was started without its schema compilers');
}

/** Fastify options that skip loading its schema compilers, which are larger than Fastify. No route has a schema. */
export const NO_SCHEMAS = {
  schemaController: { compilersFactory: { buildValidator: refuseSchema, buildSerializer: refuseSchema } },
};
