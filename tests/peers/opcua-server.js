// A SCADA server on node-opcua. Its variables are given by the test.
const opcua = require("node-opcua");
const { churn, emit, serve } = require("./peer");

const { DataType, MessageSecurityMode, SecurityPolicy, StatusCodes } = opcua;
let server, variables;

async function start({ port, folder, tags, spareNamespaces = 0, users = {} }) {
  const trust = (name) => new opcua.OPCUACertificateManager({ rootFolder: `${folder}/${name}` });
  server = new opcua.OPCUAServer({
    port,
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    serverInfo: { applicationUri: "urn:test:server" },
    certificateFile: `${folder}/server.pem`,
    privateKeyFile: `${folder}/server.key`,
    serverCertificateManager: trust("applications"),
    userCertificateManager: trust("users"),
    securityPolicies: [SecurityPolicy.None, SecurityPolicy.Basic256Sha256],
    securityModes: [MessageSecurityMode.None, MessageSecurityMode.SignAndEncrypt],
    userManager: { isValidUser: (name, password) => users[name] === password },
    serverCapabilities: { minSupportedSampleRate: 50, operationLimits: { maxNodesPerRead: 20 } },
  });
  await server.initialize();
  const space = server.engine.addressSpace;
  for (let n = 0; n < spareNamespaces; n++) space.registerNamespace(`urn:test:spare:${n}`);
  const namespace = space.registerNamespace("urn:test:plant");
  const plant = namespace.addFolder(space.rootFolder.objects, { browseName: "Plant" });
  variables = Object.fromEntries(
    Object.entries(tags).map(([name, tag]) => [name, add(namespace, plant, name, tag)]),
  );
  await server.start();
}

function add(namespace, folder, name, { type, value, writable, refuses, range }) {
  const access = writable ? "CurrentRead | CurrentWrite" : "CurrentRead";
  const variable = namespace[range ? "addAnalogDataItem" : "addVariable"]({
    engineeringUnits: opcua.standardUnits.percent,
    engineeringUnitsRange: range && { low: range[0], high: range[1] },
    instrumentRange: range && { low: range[0], high: range[1] },
    componentOf: folder,
    browseName: name,
    nodeId: `s=${name}`,
    dataType: type,
    accessLevel: access,
    userAccessLevel: access,
  });
  if (value !== undefined) variable.setValueFromSource({ dataType: type, value });
  const write = variable.writeValue.bind(variable);
  variable.writeValue = (context, data, range, answer) => {
    if (refuses) return answer(null, StatusCodes[refuses]);
    write(context, data, range, (error, status) => {
      const { value, dataType } = data.value;
      if (status.isGood()) emit({ written: name, value, type: DataType[dataType] });
      answer(error, status);
    });
  };
  return variable;
}

function set({ values, time, status = "Good" }) {
  for (const [name, value] of Object.entries(values)) {
    const variant = { dataType: variables[name].dataType.value, value };
    const measured = time ? new Date(time) : new Date();
    variables[name].setValueFromSource(variant, StatusCodes[status], measured);
  }
}

serve({
  start,
  set,
  // Without declaring it, as a server does whose stack has a limit of its own.
  limitTexts: ({ bytes }) => (require("node-opcua-binary-stream").BinaryStream.maxStringLength = bytes),
  stop: () => server.shutdown(0),
  churn: ({ values }) => churn(values, (moved) => set({ values: moved })),
});
