import type { Mode } from '../../config/tenant-input.ts';

export interface LoadOptions {
  url?: string;
  tokens?: string;
  dataDir?: string;
  tenant?: string[];
  tenants?: number;
  mode: Mode;
  skew: number;
  concurrency: number;
  duration: number;
  writes: number;
  json?: boolean;
}
