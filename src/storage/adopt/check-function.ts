import { hash } from 'node:crypto';
import { dollarQuote } from './dollar-quote.ts';

export const digestOf = (text: string): string => hash('sha256', text).slice(0, 16);

/**
 * A function for one table's policy or trigger. It is named after its definition, so that replacing
 * it never changes another table's. `signature` is what follows its name.
 */
export function checkFunction(
  signature: string,
  steps: readonly string[],
): { name: string; create: string } {
  const body = `\nbegin\n${steps.map((step) => `  ${step}\n`).join('')}end `;
  const name = `leasehold_adoption.check_${digestOf(signature + body)}`;
  const definition = `${signature}\n  language plpgsql set search_path from current as ${dollarQuote(body, 'check')}`;
  return { name, create: `create or replace function ${name}${definition}` };
}
