import { codeOf, type Code } from './sql-lexer.ts';

/** Words after which a comma no longer starts another relation. */
const ENDS_FROM_LIST = new Set(
  (
    'select where group having window order limit offset fetch for union intersect except ' +
    'values set returning'
  ).split(' '),
);

const STARTS_STATEMENT = new Set('select insert update delete merge values table'.split(' '));

/** What is known inside one pair of parentheses or brackets, or outside all of them. */
interface Level {
  /** Whether a statement has begun. Without one, `from` belongs to a call such as `extract`. */
  isStatement: boolean;
  inFromList: boolean;
  /** What the next name is. */
  expects: 'relation' | 'target' | 'common table' | undefined;
  inWithList: boolean;
  recursive: boolean;
  /** The common table that is being defined. Until that ends, its name still means a relation. */
  defining: string | undefined;
  commonTables: Set<string>;
}

const newLevel = (outer?: Level): Level => ({
  isStatement: false,
  // A join can be in parentheses.
  inFromList: outer?.expects === 'relation',
  expects: outer?.expects === 'relation' ? 'relation' : undefined,
  inWithList: false,
  recursive: false,
  defining: undefined,
  commonTables: new Set(outer?.commonTables),
});

const unquoted = (name: string): string => name.replace(/^"|"$/g, '');

/** One place where a statement names a table or a view. */
export interface RelationUse {
  /** The positions of the name's first and last token. They differ if it has a schema. */
  first: number;
  last: number;
  /** Whether it follows `into`, so that the statement adds rows to it. */
  receivesRows: boolean;
}

/**
 * The tables and views that a query or a write names, as they are written in it. PostgreSQL offers
 * no way to ask this of a prepared statement. A caller must allow for a name that is no relation.
 */
export function namedRelations(sql: string): string[] {
  const tokens = [...codeOf(sql)];
  const names = relationUses(tokens).map(({ first, last }) =>
    sql.slice(tokens[first]?.start, tokens[last]?.end),
  );
  return [...new Set(names)];
}

/** As `namedRelations`, but gives each place among the statement's tokens. */
export function relationUses(tokens: readonly Code[]): RelationUse[] {
  const textAt = (index: number): string => tokens[index]?.text ?? '';
  const uses: RelationUse[] = [];
  const outerLevels: Level[] = [];
  let level = newLevel();
  for (const [index, { kind, text }] of tokens.entries()) {
    const previous = textAt(index - 1);
    if (previous === '.') continue;
    if (text === '(' || text === '[') {
      const inner = newLevel(level);
      level.expects = undefined;
      outerLevels.push(level);
      level = inner;
    } else if (text === ')' || text === ']') {
      level = outerLevels.pop() ?? level;
    } else if (!readKeyword(level, text, previous, textAt(index + 1))) {
      const { expects } = level;
      level.expects = undefined;
      if (!expects || (kind !== 'word' && kind !== 'quoted')) continue;
      if (expects === 'common table') {
        level.defining = unquoted(text);
        if (level.recursive) level.commonTables.add(level.defining);
        continue;
      }
      let last = index;
      while (textAt(last + 1) === '.') last += 2;
      const isCall = textAt(last + 1) === '(';
      const isCommonTable = last === index && level.commonTables.has(unquoted(text));
      if (expects === 'target' || !(isCall || isCommonTable))
        uses.push({ first: index, last, receivesRows: previous === 'into' });
    }
  }
  return uses;
}

/** Updates the level for a keyword or a comma. Returns false for any other token. */
function readKeyword(level: Level, text: string, previous: string, next: string): boolean {
  const startsLevel = previous === '' || previous === '(';
  const startsStatement = STARTS_STATEMENT.has(text) && (startsLevel || level.inWithList);
  if (level.defining && (text === ',' || startsStatement)) level.commonTables.add(level.defining);
  if (startsStatement || text === 'select') {
    Object.assign(level, { isStatement: true, inWithList: false, inFromList: false });
    level.expects = text === 'update' ? 'target' : text === 'table' ? 'relation' : undefined;
  } else if (text === 'with' && startsLevel) {
    Object.assign(level, { inWithList: true, inFromList: false, expects: 'common table' });
  } else if (text === 'recursive' && previous === 'with') {
    level.recursive = true;
  } else if (text === ',') {
    if (level.inWithList) level.expects = 'common table';
    else if (level.inFromList) level.expects = 'relation';
  } else if (text === 'into') {
    level.expects = 'target';
  } else if (
    text === 'join' ||
    (text === 'from' && level.isStatement && previous !== 'distinct') ||
    (text === 'using' && level.isStatement && next !== '(')
  ) {
    level.inFromList = true;
    level.expects = 'relation';
  } else if (ENDS_FROM_LIST.has(text)) {
    level.inFromList = false;
    level.expects = undefined;
  } else {
    return text === 'only' || text === 'lateral';
  }
  return true;
}
