import Type from 'typebox';

export const anyObject = Type.Unsafe<object>({ type: 'object', additionalProperties: true });
export const textOrNull = Type.Union([Type.String(), Type.Null()]);
