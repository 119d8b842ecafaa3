import type { EntityMetadata, EntityName, MetadataStorage } from '@mikro-orm/core';
import type { Entity } from '../model.ts';

/**
 * The metadata of an entity's table or view, then of the tables of the entities that it inherits
 * from, then of the pivot tables that it owns. Empty for an entity without a table, such as an
 * embeddable or an abstract base.
 */
export function tablesOf(entity: Entity, metadata: MetadataStorage): EntityMetadata[] {
  const meta = metadata.find(entity as EntityName);
  // For a definition that it has not compiled, MikroORM answers with the definition's own metadata.
  if (!meta || !metadata.has(meta.class) || meta.embeddable || meta.virtual) return [];
  const tables = new Set<EntityMetadata>([meta]);
  for (let parent = meta.tptParent; parent; parent = parent.tptParent) {
    tables.add(metadata.get(parent.class));
  }
  tables.add(meta.root);
  for (const { owner, pivotEntity } of meta.relations) {
    const pivot = owner && pivotEntity && metadata.get(pivotEntity);
    if (pivot && pivot.pivotTable) tables.add(pivot);
  }
  return [...tables];
}
