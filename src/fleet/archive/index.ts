export { exportTenant, type ExportOptions } from './export-tenant.ts';
export { importTenant, planImport, type ImportRequest } from './import-tenant.ts';
export { discardArchive, stageArchive } from './staged-archives.ts';
