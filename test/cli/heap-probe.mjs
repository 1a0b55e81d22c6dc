// Preloaded into a proxy. At each SIGUSR2 it allocates as steady traffic would, then prints what became of the heap.
import { syncBuiltinESMExports } from 'node:module';
import { setImmediate as nextTurn } from 'node:timers/promises';
import v8 from 'node:v8';

const builtInsLoaded = () => process.moduleLoadList.filter((name) => name.startsWith('NativeModule')).length;

let loadedAtFirstFlag;
const setFlags = v8.setFlagsFromString;
v8.setFlagsFromString = (flags) => {
  loadedAtFirstFlag ??= builtInsLoaded();
  setFlags(flags);
};
syncBuiltinESMExports();

process.on('SIGUSR2', async () => {
  const survivors = new Array(60_000);
  for (let made = 0; made < 1_000_000; made++) {
    survivors[made % survivors.length] = { made, pair: [made, made] };
    if (made % 2000 === 0) await nextTurn();
  }
  const young = v8.getHeapSpaceStatistics().find(({ space_name }) => space_name === 'new_space');
  const halfMb = Math.round((young.space_used_size + young.space_available_size) / 2 ** 20);
  console.log(JSON.stringify({ halfMb, lateBuiltIns: builtInsLoaded() - loadedAtFirstFlag }));
});
