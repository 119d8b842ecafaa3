// A module that commands load by its path. Its routes show how the instance is set up.
import { defineModule } from 'leasehold';

export default defineModule({
  name: 'greeting',
  optional: true,
  routes(app) {
    app.get('/greeting', ({ tenant }) => ({ hello: tenant.id }));
    app.get('/session', async ({ emFor }) => {
      const [session] = await emFor('read-only').execute(`
        select session_user::text as "user", current_setting('statement_timeout') as timeout,
          pg_is_in_recovery() as replica, (select ssl from pg_stat_ssl where pid = pg_backend_pid())`);
      return session;
    });
  },
});
