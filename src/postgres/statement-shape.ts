import { LRUCache } from 'lru-cache';
import { relationUses } from './named-relations.ts';
import { codeOf, nameOf, type Code } from './sql-lexer.ts';
import type { Statement } from './statement.ts';

/** A table or view that a statement looks for rows in. */
export interface Source {
  /** The name as it is written, and where in the text. */
  readonly written: string;
  readonly start: number;
  /** The name itself. Undefined if it is written with a schema. */
  readonly name: string | undefined;
  readonly hasAlias: boolean;
}

/**
 * What a statement's text shows of how it finds its rows. It is read without PostgreSQL's grammar,
 * so it may decide how fast a statement runs, and never what the statement may see.
 */
export interface StatementShape {
  readonly sources: readonly Source[];
  /** The names from the first condition on, or all names if a subquery may rename a column. */
  readonly namesInConditions: ReadonlySet<string>;
  /** If the statement has one source and no `or`: the columns that must equal a value. */
  readonly fixedColumns: readonly string[];
  /** Whether it might answer differently, and not fail, if a view took a table's place. */
  readonly needsTables: boolean;
}

const words = (list: string): ReadonlySet<string> => new Set(list.split(' '));

const FINDS_ROWS = words('select with insert update delete merge values table');
const STARTS_CONDITION = words('where on using having');
const ENDS_CONDITION = words('group order limit offset fetch for returning');
/** The keywords that can follow a source. Any other name there is its alias. */
const AFTER_SOURCE = words(
  'where set using returning on join inner left right full cross natural group having window ' +
    'order limit offset fetch for union intersect except tablesample',
);
/** With any of these, `a = 1` in a condition may not hold for every row that is found. */
const LOOSENS_CONDITION = words('or not case between union except');
/** A view has none of these, so an outer table's would be taken. */
const SYSTEM_COLUMNS = words('ctid tableoid xmin xmax cmin cmax');
/** A column that equals a value, with each token as its kind. The value may have a cast. */
const EQUALITY = /^(name \. )?name = (parameter|string|number)( : : name( \. name)?)?$/;

const MAX_CACHED_SHAPES = 2000;
const shapes = new LRUCache<string, StatementShape>({ max: MAX_CACHED_SHAPES });

/** Only the shapes of prepared statements are cached, because other texts hold tenants' values. */
export function shapeOf({ text, prepare }: Statement): StatementShape {
  let shape = prepare ? shapes.get(text) : undefined;
  if (shape) return shape;
  shape = readShape(text);
  if (prepare) shapes.set(text, shape);
  return shape;
}

function readShape(sql: string): StatementShape {
  const tokens = innerStatement([...codeOf(sql)]);
  const uses = relationUses(tokens).filter(({ receivesRows }) => !receivesRows);
  const sources = uses.map(({ first, last }): Source => {
    const { start = 0 } = tokens[first] ?? {};
    const next = tokens[last + 1];
    return {
      written: sql.slice(start, tokens[last]?.end),
      start,
      name: first === last ? nameOf(tokens[first]) : undefined,
      hasAlias: nameOf(next) !== undefined && !AFTER_SOURCE.has(next?.text ?? ''),
    };
  });
  const conditions = from(tokens, STARTS_CONDITION);
  const hasSubquery = tokens.some(
    ({ text }, at) =>
      at > 0 && (text === 'select' || (text === 'as' && opensQuery(tokens[at + 1]))),
  );
  return {
    sources,
    namesInConditions: new Set(
      (hasSubquery ? tokens : beforeReturning(conditions)).flatMap((token) => nameOf(token) ?? []),
    ),
    fixedColumns: sources.length === 1 ? fixedColumns(conditions) : [],
    needsTables: tokens.some((_, at) => needsTables(tokens, at, sources)),
  };
}

function needsTables(tokens: readonly Code[], at: number, sources: readonly Source[]): boolean {
  const [previous = '', text, next] = [at - 1, at, at + 1].map((index) => tokens[index]?.text);
  // Through a view, `set column = default` stores null, and `from only` reads child tables too.
  if (text === 'default') return true;
  if (text === 'only') return previous !== 'row' && previous !== 'rows';
  const name = nameOf(tokens[at]) ?? '';
  // A common table of a source's name is in force in some parts of a statement and not in others.
  const mayDefineCommonTable =
    [',', 'with', 'recursive'].includes(previous) &&
    (next === '(' || (next === 'as' && opensQuery(tokens[at + 2]))) &&
    sources.some((source) => source.name === name);
  return SYSTEM_COLUMNS.has(name) || mayDefineCommonTable;
}

const opensQuery = (token: Code | undefined): boolean =>
  ['(', 'materialized', 'not'].includes(token?.text ?? '');

/** The tokens from the first of the `keywords` on, or none. */
function from(tokens: readonly Code[], keywords: ReadonlySet<string>): readonly Code[] {
  const index = tokens.findIndex(({ text }) => keywords.has(text));
  return index < 0 ? [] : tokens.slice(index);
}

function beforeReturning(tokens: readonly Code[]): readonly Code[] {
  const index = tokens.findIndex(({ text }) => text === 'returning');
  return index < 0 ? tokens : tokens.slice(0, index);
}

/** The query or write itself, without an `explain` or a cursor. Empty for any other statement. */
function innerStatement(tokens: readonly Code[]): readonly Code[] {
  const first = tokens[0]?.text ?? '';
  if (first === 'explain') return from(tokens, FINDS_ROWS);
  if (first === 'declare') return from(tokens, words('for')).slice(1);
  return FINDS_ROWS.has(first) || first === '(' ? tokens : [];
}

function fixedColumns(conditions: readonly Code[]): string[] {
  if (conditions[0]?.text !== 'where') return [];
  if (conditions.some(({ text }) => LOOSENS_CONDITION.has(text))) return [];
  const terms: Code[][] = [[]];
  for (const token of conditions.slice(1)) {
    if (ENDS_CONDITION.has(token.text)) break;
    if (token.text === 'and') terms.push([]);
    else terms.at(-1)?.push(token);
  }
  return terms.flatMap((term) => {
    const inner = term.slice(
      term.findIndex(({ text }) => text !== '('),
      term.findLastIndex(({ text }) => text !== ')' && text !== ';') + 1,
    );
    const kinds = inner.map((token) =>
      nameOf(token) !== undefined ? 'name' : token.kind === 'symbol' ? token.text : token.kind,
    );
    return EQUALITY.test(kinds.join(' ')) ? (nameOf(inner[kinds.indexOf('=') - 1]) ?? []) : [];
  });
}
