export { assertIsolated, type IsolationProbe } from './assert-isolated.ts';
export {
  createTestApp,
  type TestApp,
  type TestAppOptions,
  type TestTenant,
} from './create-test-app.ts';
export {
  checkMigrations,
  type CheckMigrationsOptions,
  type Drift,
} from '../drafting/check-migrations.ts';
