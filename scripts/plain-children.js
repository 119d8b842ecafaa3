// tap slips its loader into every process that a test starts. That slows the process, changes how
// it takes signals, and fails for a user who cannot read the checkout. We collect no coverage.
import processOnSpawn from 'process-on-spawn';

processOnSpawn.removeAllListeners();
