# openapi.rs adds the version, and the schemas that come from Rust types.
openapi: 3.0.3
info:
  title: Pincer operator
  description: Lobster's API for sinks, with modules and authentication. Each description ends with the RBAC verbs that it needs.
security: [{token: []}]
paths:
  /health:
    get:
      operationId: health
      security: []
      responses:
        "200": {description: The operator runs.}
  /openapi.json:
    get:
      operationId: openapi
      security: []
      responses:
        "200": {description: This document.}
  /sync:
    get:
      operationId: sync
      description: Every sink, or on a relay those of the relayed operator. Needs `list` in all namespaces.
      parameters:
        - {name: If-None-Match, in: header, schema: {type: string}}
      responses:
        "200":
          description: The sinks.
          headers: {ETag: {schema: {type: string}}}
          content:
            application/json:
              schema: {type: array, items: {$ref: "#/components/schemas/SyncSink"}}
        "204": {description: There are none.}
        "304": {description: Nothing has changed.}
        default: {$ref: "#/components/responses/Refusal"}
  /sync/modules/{namespace}/{sha256}:
    parameters:
      - {$ref: "#/components/parameters/namespace"}
      - {name: sha256, in: path, required: true, schema: {type: string}}
    get:
      operationId: syncModule
      description: An inline module's content. Needs `list` on modules in all namespaces.
      responses:
        "200":
          description: The component, compressed.
          content: {application/gzip: {schema: {type: string, format: binary}}}
        default: {$ref: "#/components/responses/Refusal"}
  /api/v1/namespaces/{namespace}/sinks:
    parameters: [{$ref: "#/components/parameters/namespace"}]
    get:
      operationId: listSinks
      description: Needs `list`.
      parameters: [{$ref: "#/components/parameters/type"}]
      responses:
        "200": {$ref: "#/components/responses/Sinks"}
        default: {$ref: "#/components/responses/Refusal"}
  /api/v1/namespaces/{namespace}/sinks/{name}:
    parameters:
      - {$ref: "#/components/parameters/namespace"}
      - {$ref: "#/components/parameters/name"}
    get:
      operationId: getSink
      description: An array of one sink, or an empty one. Needs `get`.
      parameters: [{$ref: "#/components/parameters/type"}]
      responses:
        "200": {$ref: "#/components/responses/Sinks"}
        default: {$ref: "#/components/responses/Refusal"}
    put:
      operationId: putSink
      description: >-
        Creates the sink, or merges rules into it by name. Answers 400 if a given rule is invalid, 404 if
        the sink has the other type, and 422 past the limit on rules. Needs `create` or `update`.
      requestBody: {$ref: "#/components/requestBodies/Sink"}
      responses:
        "200": {$ref: "#/components/responses/Accepted"}
        "201": {$ref: "#/components/responses/Accepted"}
        default: {$ref: "#/components/responses/Refusal"}
    delete:
      operationId: deleteSink
      description: Needs `delete`.
      parameters: [{$ref: "#/components/parameters/type"}]
      responses:
        "200": {description: Deleted.}
        default: {$ref: "#/components/responses/Refusal"}
  /api/v1/namespaces/{namespace}/sinks/{name}/validate:
    parameters:
      - {$ref: "#/components/parameters/namespace"}
      - {$ref: "#/components/parameters/name"}
    post:
      operationId: validateSink
      description: Validates a whole sink in the sandbox, and stores nothing. Needs `create` or `update`.
      requestBody: {$ref: "#/components/requestBodies/Sink"}
      responses:
        "200": {$ref: "#/components/responses/Accepted"}
        default: {$ref: "#/components/responses/Refusal"}
  /api/v1/namespaces/{namespace}/sinks/{name}/rules/{rule}:
    parameters:
      - {$ref: "#/components/parameters/namespace"}
      - {$ref: "#/components/parameters/name"}
      - {$ref: "#/components/parameters/rule"}
    delete:
      operationId: deleteRule
      description: Deleting the last rule deletes the sink. Needs `update`, and then `delete` too.
      responses:
        "200": {description: Deleted.}
        default: {$ref: "#/components/responses/Refusal"}
  /api/v1/namespaces/{namespace}/sinks/{name}/rules/{rule}/search:
    parameters:
      - {$ref: "#/components/parameters/namespace"}
      - {$ref: "#/components/parameters/name"}
      - {$ref: "#/components/parameters/rule"}
    get:
      operationId: search
      description: >-
        One page of what an S3 rule exported, in time order. Needs `get` on `pods/log` in the namespace
        that the rule reads.
      parameters:
        - {name: since, in: query, schema: {type: string, format: date-time}}
        - {name: until, in: query, schema: {type: string, format: date-time}}
        - {name: lookback, in: query, schema: {type: string}, description: Skips dated folders from longer than this before `since`.}
        - {name: namespace, in: query, schema: {type: string}, description: For a rule that reads several.}
        - {name: pod, in: query, schema: {type: string}, description: A name or a prefix that ends in `*`.}
        - {name: cluster, in: query, schema: {type: string}}
        - {name: include, in: query, schema: {type: string}, description: An RE2 pattern.}
        - {name: exclude, in: query, schema: {type: string}, description: An RE2 pattern.}
        - {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 10000, default: 1000}}
        - {name: token, in: query, schema: {type: string}, description: The `next` of the page before.}
      responses:
        "200":
          description: A page. It may be empty although more follow.
          content: {application/json: {schema: {$ref: "#/components/schemas/Page"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /api/v1/namespaces/{namespace}/modules:
    parameters: [{$ref: "#/components/parameters/namespace"}]
    get:
      operationId: listModules
      description: Needs `list`.
      responses:
        "200":
          description: The modules, without their content.
          content:
            application/json:
              schema: {type: array, items: {$ref: "#/components/schemas/Module"}}
        default: {$ref: "#/components/responses/Refusal"}
  /api/v1/namespaces/{namespace}/modules/{name}:
    parameters:
      - {$ref: "#/components/parameters/namespace"}
      - {$ref: "#/components/parameters/name"}
    get:
      operationId: getModule
      description: Needs `get`.
      responses:
        "200":
          description: The module, without its content.
          content: {application/json: {schema: {$ref: "#/components/schemas/Module"}}}
        default: {$ref: "#/components/responses/Refusal"}
    put:
      operationId: putModule
      description: >-
        Loads the module in the sandbox, then stores it. Answers 413 for a component that is too large
        for an object. Needs `create` or `update`.
      requestBody:
        required: true
        content:
          application/wasm: {schema: {type: string, format: binary}}
          application/json: {schema: {$ref: "#/components/schemas/ModuleSpec"}}
      responses:
        "200": {$ref: "#/components/responses/Accepted"}
        "201": {$ref: "#/components/responses/Accepted"}
        default: {$ref: "#/components/responses/Refusal"}
    delete:
      operationId: deleteModule
      description: Needs `delete`.
      responses:
        "200": {description: Deleted.}
        default: {$ref: "#/components/responses/Refusal"}
components:
  securitySchemes:
    token: {type: http, scheme: bearer, description: A token that the cluster accepts.}
  parameters:
    namespace: {name: namespace, in: path, required: true, schema: {type: string}}
    name: {name: name, in: path, required: true, schema: {type: string}}
    rule: {name: rule, in: path, required: true, schema: {type: string}}
    type: {name: type, in: query, schema: {$ref: "#/components/schemas/SinkType"}}
  requestBodies:
    Sink:
      required: true
      content: {application/json: {schema: {$ref: "#/components/schemas/Sink"}}}
  responses:
    Sinks:
      description: The sinks.
      content:
        application/json:
          schema: {type: array, items: {$ref: "#/components/schemas/Sink"}}
    Accepted:
      description: It is valid. The body lists any warnings.
      content: {application/json: {schema: {$ref: "#/components/schemas/Remarks"}}}
    Refusal:
      description: What is wrong, and how to mend it.
      content: {application/json: {schema: {$ref: "#/components/schemas/Remarks"}}}
  schemas:
    Remarks:
      type: array
      items:
        type: object
        properties:
          field: {type: string, description: Empty when no one field is at fault.}
          message: {type: string}
    SinkType: {type: string, enum: [logMetricRules, logExportRules]}
    Sink:
      type: object
      properties:
        name: {type: string}
        namespace: {type: string}
        type: {$ref: "#/components/schemas/SinkType"}
        description: {type: string}
        timezone: {type: string}
        logMetricRules: {type: array, items: {$ref: "#/components/schemas/LogMetricRule"}}
        logExportRules: {type: array, items: {$ref: "#/components/schemas/LogExportRule"}}
    SyncSink:
      allOf:
        - {$ref: "#/components/schemas/Sink"}
        - type: object
          properties:
            uid: {type: string}
            creationTimestamp: {type: string, format: date-time}
            ruleStarts: {type: object, additionalProperties: {type: string, format: date-time}}
            modules: {type: array, items: {$ref: "#/components/schemas/ModuleSource"}}
    Page:
      type: object
      properties:
        lines:
          type: array
          items:
            type: object
            properties:
              time: {type: string, format: date-time, nullable: true}
              stream: {type: string, nullable: true}
              namespace: {type: string, nullable: true}
              pod: {type: string, nullable: true}
              container: {type: string, nullable: true}
              object: {type: string}
              message: {type: string}
        next: {type: string, nullable: true, description: Null after the last page.}
        report: {type: object, description: What was listed and read for this page.}
    ModuleSource:
      type: object
      description: One with neither `image` nor `url` is inline.
      properties:
        name: {type: string}
        sha256: {type: string}
        image: {type: string}
        url: {type: string}
        pullSecret: {type: object, properties: {name: {type: string}}}
    Module:
      allOf:
        - {$ref: "#/components/schemas/ModuleSource"}
        - type: object
          properties:
            namespace: {type: string}
            status: {$ref: "#/components/schemas/Status"}
