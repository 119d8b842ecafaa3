import { cpus } from 'node:os';
import { Argument, program } from 'commander';
import { adopted } from './scenarios/adopted.ts';
import { crowd, fleet } from './scenarios/fleet.ts';
import { move } from './scenarios/move.ts';
import { neighbour } from './scenarios/neighbour.ts';
import { modes, scale } from './scenarios/scale.ts';
import { shared } from './scenarios/shared.ts';

const scenarios = { shared, adopted, modes, scale, neighbour, crowd, fleet, move };

program
  .description('Compares Leasehold with its baselines, on loopback and on clusters of its own.')
  .addArgument(
    new Argument('[scenarios...]', 'all, if none is named').choices(Object.keys(scenarios)),
  )
  .option('--rounds <n>', 'rounds per comparison', Number, 7)
  .option('--seconds <n>', 'seconds per round', Number, 2)
  .option('--databases <n>', 'tenants of the fleet scenario, at 8 MB of disk each', Number, 200)
  .option('--rows <n,n>', 'sizes of the tenant in the move scenario', '100000,1000000')
  .option('--chart <file>', 'where the shared scenario draws', 'docs/images/benchmark.svg')
  .parse();

const cluster = { settings: { shared_buffers: '1GB', max_connections: 300 } };
console.log(`Node ${process.version} on ${cpus().length} × ${cpus()[0].model}`);
for (const name of program.args.length > 0 ? program.args : Object.keys(scenarios)) {
  const undos = [];
  const cleanUp = async () => {
    for (let undo; (undo = undos.pop());) await undo();
  };
  const interrupt = () => cleanUp().finally(() => process.exit(130));
  process.once('SIGINT', interrupt);
  try {
    await scenarios[name]({ teardown: (undo) => undos.push(undo) }, { ...program.opts(), cluster });
  } finally {
    process.off('SIGINT', interrupt);
    await cleanUp();
  }
}
