import { CommanderError } from 'commander';
import { messageOf } from '../errors.ts';
import { printError } from './output.ts';
import { createProgram } from './program.ts';

const EXIT_FAILURE = 1;
const EXIT_USAGE_ERROR = 2;

// Ignore a closed pipe: a reader such as `head` may exit before the output ends.
process.stdout.on('error', (error: NodeJS.ErrnoException) => {
  if (error.code !== 'EPIPE') throw error;
});

try {
  await createProgram().parseAsync();
} catch (error) {
  if (error instanceof CommanderError) {
    // Commander has already printed its message or the help.
    process.exitCode = error.exitCode === 0 ? 0 : EXIT_USAGE_ERROR;
  } else {
    printError(messageOf(error));
    process.exitCode = EXIT_FAILURE;
  }
}

// Flush the output, then exit explicitly: a user's module may have left a timer or a socket open.
await Promise.all(
  [process.stdout, process.stderr].map((stream) => new Promise((done) => stream.write('', done))),
);
process.exit();
