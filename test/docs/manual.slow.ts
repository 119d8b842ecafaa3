import t from 'tap';
import { STATUS_BY_CODE } from '../../src/errors.ts';
import { checkCommands } from './check-commands.ts';
import { checkLinks } from './check-links.ts';
import { checkTypes } from './check-types.ts';
import { parsePage, readManual, readPage } from './pages.ts';

t.setTimeout(180_000);
const pages = readManual();

/** A page with a fault of each kind among things that are right, to show that the checks can fail. */
const sample = parsePage(
  'docs/sample.md',
  `# A \`sample\`, too
[a](#a-sample-too) [b](doctor.md#budgets) [c](../LICENSE) [d](https://example.com/) \`[e](code)\`
[f](missing.md) [g](doctor.md#missing)
~~~ts
// notes.ts
import { defineModule } from 'leasehold';
export const notes = defineModule({ name: 'notes' });
~~~
~~~ts
import { notes } from './notes.ts';
const wrong: number = notes.name;
~~~
~~~sh
docker run leasehold --rm # leasehold nothing
A=1 npx leasehold doctor --config --odd.json \\
  --mend | jq --raw-output .
TOKEN=$(leasehold tenants evict acme)
~~~`,
);

t.test('every TypeScript example compiles', async (t) => {
  const errors = checkTypes([sample, ...pages]);
  t.same(errors, ["docs/sample.md:11: Type 'string' is not assignable to type 'number'."]);
});

t.test('every relative link leads to a file and a heading', async (t) => {
  t.same([sample, ...pages].flatMap(checkLinks), [
    'docs/sample.md:3: missing.md leads to no file',
    'docs/sample.md:3: doctor.md#missing leads to no heading',
  ]);
});

t.test('every command and option in a shell example exists', async (t) => {
  t.same([sample, ...pages].flatMap(checkCommands), [
    'docs/sample.md:15: leasehold doctor has no option --mend',
    'docs/sample.md:17: leasehold tenants has no command evict',
  ]);
});

t.test('the tables of docs/errors.md list exactly the error codes', async (t) => {
  const listed = readPage('docs/errors.md').prose.flatMap(
    (line) => /^\|(?:[^|`]*\|)? *`([A-Z][A-Z_]+)` *\|/.exec(line)?.[1] ?? [],
  );
  t.same([...new Set(listed)].sort(), Object.keys(STATUS_BY_CODE).sort());
});
