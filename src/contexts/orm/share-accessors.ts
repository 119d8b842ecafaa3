import type { MetadataStorage } from '@mikro-orm/core';

interface Tracked {
  __helper: { __data: Record<string, unknown> };
}

/** MikroORM's setter, without white space. One that differs in any way is left in place. */
const KNOWN_SETTER =
  'set(val){Object.defineProperty(this,prop.name,{get(){returnthis.__helper?.__data[prop.name];},' +
  'set(val){this.__helper.__data[prop.name]=val;},enumerable:true,configurable:true,});' +
  'this.__helper.__data[prop.name]=val;}';

/**
 * When a property of an entity is first set, MikroORM gives that entity a new getter and setter for
 * it. V8 then cannot give two entities the same layout, which slows down all code that handles them.
 * This makes the entities of a class share one pair that does the same.
 */
export function shareAccessors(metadata: MetadataStorage): void {
  for (const { prototype, props } of metadata) {
    for (const { name } of props) {
      const descriptor: { set?: unknown } = Object.getOwnPropertyDescriptor(prototype, name) ?? {};
      if (String(descriptor.set).replace(/\s/g, '') === KNOWN_SETTER)
        Object.defineProperty(prototype, name, { set: firstSetterOf(name) });
    }
  }
}

function firstSetterOf(name: string): (this: Tracked, value: unknown) => void {
  const accessors = {
    get(this: Partial<Tracked>): unknown {
      return this.__helper?.__data[name];
    },
    set(this: Tracked, value: unknown): void {
      this.__helper.__data[name] = value;
    },
    enumerable: true,
    configurable: true,
  };
  return function (value) {
    Object.defineProperty(this, name, accessors);
    this.__helper.__data[name] = value;
  };
}
