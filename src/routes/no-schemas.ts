function refuseSchema(): never {
  throw new Error('a route has a schema, and Fastify was started without its schema compilers');
}

/** No route has a schema. Given these options, Fastify does not load the compilers, which are larger than itself. */
export const NO_SCHEMAS = {
  schemaController: { compilersFactory: { buildValidator: refuseSchema, buildSerializer: refuseSchema } },
};
