/** For a body that is checked by the code that checks files, which words its refusals better. */
export const bodyUnchecked = { validatorCompiler: () => (): true => true };
