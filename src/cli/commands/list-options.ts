import type { Command } from 'commander';
import { numberBetween } from '../options.ts';
import type { AdminOptions } from './with-admin.ts';

export type ListOptions = AdminOptions & { tenant?: string; limit: number };

export const addListOptions = (command: Command): Command =>
  command
    .option('--tenant <id>', 'only those of this tenant')
    .option('--limit <n>', 'how many to show', numberBetween(1, 100_000), 50);
