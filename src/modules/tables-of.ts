import type { EntityMetadata, EntitySchema, MetadataStorage } from '@mikro-orm/core';
import type { Entity } from '../contexts/model.ts';

/** The metadata of an entity's table or view, if it has one, then of the pivot tables it owns. */
export function tablesOf(entity: Entity, metadata: MetadataStorage): EntityMetadata[] {
  const meta = metadata.find(entity as EntitySchema);
  if (!meta || meta.embeddable || meta.virtual || !meta.tableName) return [];
  const pivots = meta.relations
    .filter((relation) => relation.owner && relation.pivotEntity)
    .map((relation) => metadata.get(relation.pivotEntity));
  return [meta, ...pivots.filter((pivot) => pivot.pivotTable)];
}
