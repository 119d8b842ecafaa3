import t from 'tap';
import { checkTypes } from './check-types.ts';
import { checkHover, readHoverPages } from './hover-pages.ts';
import { parsePage } from './pages.ts';

const pages = readHoverPages();

/** A page with both faults and a wrong type, to show that the checks can fail. */
const sample = {
  ...parsePage('hover/sample', "```ts\nconst count: number = 'one';\n```"),
  specifier: 'leasehold',
  name: 'sample',
};

t.test('every public export has a comment with an example', async (t) => {
  t.same(
    [...new Set(pages.map(({ specifier }) => specifier))],
    ['leasehold', 'leasehold/commerce', 'leasehold/commerce/scoped', 'leasehold/testing'],
  );
  t.same([sample, ...pages].flatMap(checkHover), [
    'hover/sample has no description',
    'hover/sample has no example',
  ]);
});

t.test('every one of those examples compiles', async (t) => {
  t.same(checkTypes([sample, ...pages]), [
    "hover/sample:2: Type 'string' is not assignable to type 'number'.",
  ]);
});
