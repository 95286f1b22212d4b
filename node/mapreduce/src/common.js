// What the script and its tasks both have. `writeLog` takes one line.
(function (writeLog) {
  function shown(value) {
    const { toString } = Object.prototype;
    const isPlain = typeof value === "object" && value !== null && (value.toString ?? toString) === toString;
    try {
      if (value instanceof Map || value instanceof Set) return JSON.stringify([...value]);
      return isPlain || Array.isArray(value) ? JSON.stringify(value) : String(value);
    } catch {
      // It contains itself, which is no reason to fail the job.
      return toString.call(value);
    }
  }

  function log(...values) {
    writeLog(values.map(shown).join(", "));
  }

  // Integers that a number cannot hold exactly are BigInts, here and in rows.
  function parseExactly(json) {
    const exactly = (_, value, { source }) =>
      typeof value === "number" && !Number.isSafeInteger(value) && /^-?\d+$/.test(source) ? BigInt(source) : value;
    return /\d{16}/.test(json) ? JSON.parse(json, exactly) : JSON.parse(json);
  }

  function define(object, name, value) {
    Object.defineProperty(object, name, { value, writable: true, configurable: true });
  }

  define(BigInt.prototype, "toJSON", function () {
    return JSON.rawJSON(this.toString());
  });
  const api = { log };
  define(globalThis, "console", { log, debug: log, info: log, warn: log, error: log });
  define(globalThis, "EVQL", api);
  define(globalThis, "Z1", api);
  return { api, parseExactly };
});
