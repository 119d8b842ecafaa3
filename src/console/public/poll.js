/**
 * Runs `step` now and then repeatedly, pausing while the tab is hidden. Runs never overlap. Returns
 * a function that starts the next run at once, or as soon as the current run ends.
 * @param {() => Promise<number>} step Resolves with the milliseconds to wait before the next run.
 */
export function poll(step) {
  /** @type {number | undefined} */
  let timer;
  let running = false;
  let runAgain = false;
  async function run() {
    clearTimeout(timer);
    if (document.hidden) return;
    if (running) {
      runAgain = true;
      return;
    }
    running = true;
    runAgain = false;
    const waitMs = await step().finally(() => {
      running = false;
    });
    timer = setTimeout(run, runAgain ? 0 : waitMs);
  }
  document.addEventListener('visibilitychange', run);
  run();
  return run;
}
