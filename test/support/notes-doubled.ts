import { doubled, notes } from './notes.ts';

export default notes(doubled);
