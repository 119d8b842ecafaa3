// Copied into a project, in place of stored/modules.ts: the same modules, one migration later.
import modules from './stored/modules.ts';

for (const [name, table] of Object.entries({ notes: 'notes', vault: 'papers' })) {
  const module = modules.find((module) => module.name === name);
  const up = `alter table ${table} add migrated integer not null default 0;
    update ${table} set migrated = migrated + 1`;
  module.migrations = [...module.migrations, { name: '002-migrated', up }];
}

export default modules;
