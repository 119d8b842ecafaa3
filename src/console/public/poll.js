/**
 * Runs `step` now, and again after the milliseconds that it returns, resting while the tab is
 * hidden. Gives a function that brings the next run forward. Runs never overlap.
 */
export function poll(step) {
  let timer;
  let running = false;
  let again = false;
  async function run() {
    clearTimeout(timer);
    if (document.hidden) return;
    again = running;
    if (running) return;
    running = true;
    const waitMs = await step().finally(() => (running = false));
    timer = setTimeout(run, again ? 0 : waitMs);
  }
  document.addEventListener('visibilitychange', run);
  run();
  return run;
}
