import { execFileSync } from 'node:child_process';

function processes() {
  return execFileSync('ps', ['-A', '-o', 'pid=,ppid=,stat='], { encoding: 'utf8' })
    .trim()
    .split('\n')
    .map((line) => line.trim().split(/\s+/))
    .filter(([, , state]) => !state.startsWith('Z'))
    .map(([pid, parent]) => ({ pid: Number(pid), parent: Number(parent) }));
}

/** Each process comes before its children. */
export function descendants(of, all = processes()) {
  return all
    .filter(({ parent }) => parent === of)
    .flatMap(({ pid }) => [pid, ...descendants(pid, all)]);
}

export const alive = (pids) => processes().filter(({ pid }) => pids.includes(pid));

/** A process and its descendants, each before its children. */
export const family = (pid) => [pid, ...descendants(pid)];
