import { CommanderError } from 'commander';
import { messageOf } from '../errors.ts';
import { printError } from './output.ts';
import { createProgram } from './program.ts';

// A reader such as `head` may stop early.
process.stdout.on('error', (error: NodeJS.ErrnoException) => {
  if (error.code !== 'EPIPE') throw error;
});

try {
  await createProgram().parseAsync();
} catch (error) {
  // Commander has printed its own message, or the help.
  if (error instanceof CommanderError) process.exitCode = error.exitCode === 0 ? 0 : 2;
  else {
    printError(messageOf(error));
    process.exitCode = 1;
  }
}

// A user's module may have left a timer or a socket open, which must not hold up a command.
await Promise.all(
  [process.stdout, process.stderr].map((stream) => new Promise((done) => stream.write('', done))),
);
process.exit();
