// The EVQL object of the script. It checks options and describes stages; `host` computes them.
(function ({ api, parseExactly }, { globalNamed, pack }, host) {
  const MAX_STAGES = 1000;
  const BOUNDS = ["from", "until", "begin", "end"];
  const CODE_OPTIONS = ["params", "cache", "cache_key"];
  const stages = new Map();
  const broadcasts = new Map();

  function checked(call, options, required, optional) {
    if (typeof options !== "object" || options === null) {
      throw new TypeError(`EVQL.${call} takes an object of options`);
    }
    for (const name of required.filter((name) => options[name] === undefined || options[name] === null)) {
      throw new TypeError(`EVQL.${call} needs the option '${name}'`);
    }
    for (const name of Object.keys(options).filter((name) => !required.includes(name) && !optional.includes(name))) {
      api.log(`warning: line ${host.line(new Error().stack)}: EVQL.${call} has no option '${name}', so it has no effect`);
    }
    // Gives an option, or undefined if it is not set.
    return (name, wanted, fits) => {
      const value = options[name] ?? undefined;
      if (value !== undefined && !fits(value)) {
        throw new TypeError(`the option '${name}' of EVQL.${call} must be ${wanted}`);
      }
      return value;
    };
  }

  const isText = (value) => typeof value === "string" && value.isWellFormed();
  const isFunction = (value) => typeof value === "function";

  function sourcesOf(given) {
    const ids = Array.isArray(given) ? [...given] : [given];
    if (ids.length > MAX_STAGES) {
      throw new RangeError(`there can be at most ${MAX_STAGES} sources`);
    }
    if (!ids.every((id) => stages.has(id))) {
      throw new TypeError("sources must be what mapTable, reduce or join returned, or an array of those");
    }
    return ids;
  }

  function addStage(option, operation, fn, joins) {
    if (stages.size === MAX_STAGES) {
      throw new RangeError(`a job has at most ${MAX_STAGES} stages`);
    }
    const id = `job-${stages.size + 1}`;
    stages.set(id, {
      id,
      line: host.line(new Error().stack),
      operation,
      code: pack(fn, broadcasts, option("params", "a value", () => true) ?? {}, joins),
      cache: option("cache", "true or false", (value) => typeof value === "boolean") ?? true,
      cache_key: option("cache_key", "a string", isText),
    });
    return id;
  }

  function boundsOf(option) {
    const isBound = (value) => isText(value) || typeof value === "bigint" || Number.isFinite(+value);
    const spelt = (value) => (value instanceof Date ? value.toISOString() : String(value));
    return BOUNDS.map((name) => ({ option: name, value: option(name, "a number, a string or a Date", isBound) }))
      .filter(({ option, value }) => value !== undefined && !(value === 0 && ["until", "end"].includes(option)))
      .map(({ option, value }) => ({ option, value: spelt(value) }));
  }

  function addReduce(call, options, required, optional, fnName) {
    const option = checked(call, options, ["sources", ...required], ["shards", ...optional, ...CODE_OPTIONS]);
    const shards = option("shards", "a whole number from 1 up", (count) => Number.isSafeInteger(count) && count > 0);
    const operation = { reduce: { sources: sourcesOf(options.sources), shards } };
    return addStage(option, operation, option(fnName, "a function", isFunction), call === "join");
  }

  // The stages that `sources` need, each after its own sources.
  function plan(sources) {
    const wanted = sourcesOf(sources);
    const needed = new Set(wanted);
    for (const id of needed) {
      stages.get(id).operation.reduce?.sources.forEach((source) => needed.add(source));
    }
    return JSON.stringify({ wanted, stages: [...stages.values()].filter(({ id }) => needed.has(id)) });
  }

  Object.assign(api, {
    broadcast(...names) {
      for (const name of names) {
        if (typeof name !== "string") throw new TypeError("EVQL.broadcast takes the names of variables, as strings");
        if (name === "params") throw new TypeError("'params' is reserved, and cannot be broadcast");
        const found = globalNamed(name);
        if (!found) throw new ReferenceError(`there is no global variable '${name}' to broadcast`);
        broadcasts.set(name, found.value);
      }
    },

    mapTable(options) {
      const option = checked("mapTable", options, ["table", "map_fn"], ["required_columns", ...BOUNDS, ...CODE_OPTIONS]);
      const isNames = (names) => Array.isArray(names) && names.every(isText);
      const columns = [...(option("required_columns", "an array of strings", isNames) ?? [])];
      const map = { table: option("table", "a string", isText), columns, bounds: boundsOf(option) };
      return addStage(option, { map }, option("map_fn", "a function", isFunction), false);
    },

    reduce: (options) => addReduce("reduce", options, ["reduce_fn"], [], "reduce_fn"),

    join: (options) => addReduce("join", options, [], ["map_fn"], "map_fn"),

    downloadResults(sources, serializer) {
      if (!serializer) return host.download(plan(sources));
      if (!isFunction(serializer)) throw new TypeError("the serializer must be a function");
      host.visit(plan(sources), (key, value) => {
        const text = serializer(key, value) ?? "";
        if (typeof text !== "string") throw new TypeError(`the serializer must return a string, not a ${typeof text}`);
        if (text) host.write(text, true);
      });
    },

    execute(sources) {
      const pairs = [];
      host.visit(plan(sources), (key, value) => pairs.push([key, parseExactly(value)]));
      return pairs;
    },

    saveToTable(options) {
      const option = checked("saveToTable", options, ["table", "sources"], []);
      host.save(plan(options.sources), option("table", "a string", isText));
    },

    writeToOutput(text) {
      if (typeof text !== "string") throw new TypeError("EVQL.writeToOutput takes a string");
      host.write(text, false);
    },
  });
});
