import { didYouMean } from '../config/validate/did-you-mean.ts';

export type Rule = [expected: string, holds: (value: unknown) => boolean];

export const isText = (value: unknown): boolean => typeof value === 'string' && value.trim() !== '';
export const listOf = (items: string, holds: Rule[1]): Rule => [
  `a list of ${items}`,
  (value) => Array.isArray(value) && value.every(holds),
];

export const TEXT: Rule = ['text', isText];
export const FLAG: Rule = [
  'true or false',
  (value: unknown): boolean => typeof value === 'boolean',
];

/** Returns a sentence for each key of the object that is unknown, missing or of the wrong kind. */
export function shapeFaults(
  object: object,
  rules: Record<string, Rule>,
  required: string[],
): string[] {
  const known = Object.keys(rules);
  const unknown = Object.keys(object).filter((key) => !known.includes(key));
  const wrong = Object.entries(rules).filter(([key, [, holds]]) => {
    const value: unknown = Reflect.get(object, key);
    return value === undefined ? required.includes(key) : !holds(value);
  });
  return [
    ...unknown.map((key) => {
      const meant = didYouMean(key, known);
      const hint = meant ? `Did you mean ${meant}?` : `The keys are: ${known.join(', ')}.`;
      return `the key ${JSON.stringify(key)} is unknown. ${hint}`;
    }),
    ...wrong.map(([key, [expected]]) => `${key} must be ${expected}.`),
  ];
}
