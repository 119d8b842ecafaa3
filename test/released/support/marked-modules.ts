// Copied into a project, in place of stored/modules.ts: the same modules, but they print a line
// when they create a placement's tables. That shows which instance has run a move.
import modules from './stored/modules.ts';

for (const module of modules) {
  module.migrations = module.migrations.map(({ name, up }) => ({
    name,
    async up({ query }) {
      console.log('creating tables');
      await query(up);
    },
  }));
}

export default modules;
