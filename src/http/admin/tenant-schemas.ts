import Type from 'typebox';
import { modeSchema, tenantIdSchema, uidSchema } from '../../config/tenant-input.ts';
import { limitSchema } from './paging.ts';

export const idSchema = Type.Object({ id: tenantIdSchema });

export const listSchema = Type.Object({
  limit: limitSchema,
  cursor: Type.Optional(tenantIdSchema),
  status: Type.Optional(
    Type.Enum(['active', 'suspended', 'deleted'], {
      description: 'By default, all but the deleted.',
    }),
  ),
  search: Type.Optional(Type.String({ maxLength: 256, description: 'Part of an id or a name.' })),
});

export const removeSchema = Type.Object({ purge: Type.Optional(Type.Boolean()) });

export const moveSchema = Type.Object(
  {
    mode: modeSchema,
    server: Type.Optional(Type.String({ minLength: 1, maxLength: 256 })),
    withoutExtras: Type.Optional(
      Type.Boolean({
        description: 'Go on without what was made by hand. It is dropped with the source.',
      }),
    ),
  },
  { additionalProperties: false },
);

export const restoreSchema = Type.Object(
  { as: Type.Optional(tenantIdSchema), uid: Type.Optional(uidSchema) },
  { additionalProperties: false },
);
