// An edge node with one device, on Eclipse Tahu's client. After its birth it sends only aliases.
const sparkplug = require("sparkplug-client");
const { churn, emit, serve } = require("./peer");

const DEVICE = "plc";
let client, metrics, time;

const stamp = () => (time ? Date.parse(time) : Date.now());

function birth() {
  const rebirth = { name: "Node Control/Rebirth", type: "Boolean", value: false };
  client.publishNodeBirth({ timestamp: stamp(), metrics: [rebirth] });
  client.publishDeviceBirth(DEVICE, { timestamp: stamp(), metrics: [...metrics.values()] });
  emit({ born: true });
}

function start({ port, tags }) {
  const declare = ([name, tag], alias) => [name, { value: null, ...tag, name, alias }];
  metrics = new Map(Object.entries(tags).map(declare));
  client = sparkplug.newClient({
    serverUrl: `mqtt://127.0.0.1:${port}`,
    username: "",
    password: "",
    groupId: "water",
    edgeNode: "works",
    clientId: "works",
    keepalive: 60,
    mqttOptions: { reconnectPeriod: 200 },
  });
  client.on("birth", birth);
  client.on("error", () => {});
  client.on("ncmd", ({ metrics }) => metrics.some((m) => m.name.endsWith("Rebirth")) && birth());
  client.on("dcmd", (device, command) => {
    const taken = command.metrics.filter(({ name, alias, type }) => {
      const own = metrics.get(name);
      return own.writable && !own.refuses && own.alias === Number(alias) && own.type === type;
    });
    const plain = (value) => (value?.toNumber ? value.toNumber() : value);
    for (const { name, value, type } of taken) emit({ written: name, value: plain(value), type });
    const echoed = taken.filter(({ name }) => !metrics.get(name).mute);
    set({ values: Object.fromEntries(echoed.map(({ name, value }) => [name, value])) });
  });
}

function set({ values, time: measured, isHistorical, compress, skip }) {
  time = measured ?? time;
  const changed = Object.entries(values).map(([name, value]) => {
    const { alias, type } = metrics.get(name);
    if (!isHistorical) metrics.get(name).value = value;
    return { alias, type, value, isHistorical, timestamp: stamp() };
  });
  if (skip) client.incrementSeqNum();
  else if (client.connected) {
    client.publishDeviceData(DEVICE, { timestamp: stamp(), metrics: changed }, { compress });
  }
}

// The will that Tahu's Python library has, up to 1.0.0: its bdSeq is one less than the birth's.
function die({ bdSeq }) {
  const death = { metrics: [{ name: "bdSeq", type: "UInt64", value: bdSeq }] };
  client.removeAllListeners("ncmd").removeAllListeners("dcmd");
  client.client.publish("spBv1.0/water/NDEATH/works", Buffer.from(client.encodePayload(death)));
}

serve({ start, set, die, churn: ({ values }) => churn(values, (moved) => set({ values: moved })) });
