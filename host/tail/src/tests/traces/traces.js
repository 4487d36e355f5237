const fs = require("fs");

const refused = () => Object.assign(new Error("connect refused"), { port: 5432 });
const cases = {
  cause: () => console.error(Object.assign(new Error("query failed", { cause: refused() }), { status: 500 })),
  lines: () => console.error(new TypeError("not valid:\n- name\n- price")),
  aggregate: () => console.error(new AggregateError([refused(), refused()], "all failed")),
  uncaught: () => null.price,
  missing: () => fs.readFileSync("missing"),
  callback: () => fs.readFile("missing", console.error),
};
cases[process.argv[2]]();
