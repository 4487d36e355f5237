# The output of `pincer crd`. Do not edit.
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: lobstersinks.lobster.io
spec:
  group: lobster.io
  names:
    kind: LobsterSink
    listKind: LobsterSinkList
    plural: lobstersinks
    singular: lobstersink
  scope: Namespaced
  versions:
  - name: v1
    served: true
    storage: true
    subresources:
      status: {}
    additionalPrinterColumns:
    - name: Type
      type: string
      jsonPath: .spec.type
    - name: Ready
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].status
    - name: Reason
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].reason
    - name: Age
      type: date
      jsonPath: .metadata.creationTimestamp
    - name: Message
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].message
      priority: 1
    schema:
      openAPIV3Schema:
        type: object
        description: Rules that count or export the logs of a namespace.
        properties:
          apiVersion:
            type: string
          kind:
            type: string
          metadata:
            type: object
          spec:
            type: object
            description: What a sink does.
            properties:
              type:
                type: string
                description: "`logMetricRules` or `logExportRules`: the list that holds the rules."
              description:
                type: string
                description: For people.
              logMetricRules:
                type: array
                description: Rules that count matching lines for Prometheus.
                items:
                  type: object
                  description: Counts matching lines.
                  properties:
                    name:
                      type: string
                      description: Unique in the sink.
                    description:
                      type: string
                      description: For people.
                    filter:
                      type: object
                      description: Which logs and lines.
                      properties:
                        namespace:
                          type: string
                          description: >-
                            The logs' namespace. The sink's own by default; for administrators, also
                            another or `*`.
                        excludeNamespaces:
                          type: array
                          description: None of these namespaces, in which `*` matches any text. For administrators.
                          items:
                            type: string
                        namespaceLabels:
                          type: array
                          description: >-
                            Namespaces that have all the labels of any one of these maps. For
                            administrators.
                          items:
                            type: object
                            additionalProperties:
                              type: string
                        clusters:
                          type: array
                          description: Any of these clusters.
                          items:
                            type: string
                        labels:
                          type: array
                          description: Pods that have all the labels of any one of these maps.
                          items:
                            type: object
                            additionalProperties:
                              type: string
                        setNames:
                          type: array
                          description: Pods of any of these ReplicaSets, Deployments, StatefulSets, DaemonSets or Jobs.
                          items:
                            type: string
                        pods:
                          type: array
                          description: Any of these pods.
                          items:
                            type: string
                        containers:
                          type: array
                          description: Any of these containers.
                          items:
                            type: string
                        excludeContainers:
                          type: array
                          description: None of these containers, in which `*` matches any text.
                          items:
                            type: string
                        optOut:
                          type: boolean
                          description: "Skips pods with the annotation `lobster.io/exclude: \"true\"`."
                        sources:
                          type: array
                          description: Any of these sources. By default, container output and emptyDir files.
                          items:
                            type: object
                            description: A kind of log, or one log.
                            properties:
                              type:
                                type: string
                                description: "`stdstream` or `emptydir`; for administrators, also `nodefile` or `journald`."
                              path:
                                type: string
                                description: "`volume_file.log` for `emptydir`, a glob for `nodefile`, a unit for `journald`."
                            x-kubernetes-preserve-unknown-fields: true
                        include:
                          type: string
                          description: An RE2 pattern that a line must match.
                        exclude:
                          type: string
                          description: An RE2 pattern that a line must not match.
                      x-kubernetes-preserve-unknown-fields: true
                    modules:
                      type: array
                      description: Run in order after `include` and `exclude`.
                      items:
                        type: object
                        description: One use of a WebAssembly module.
                        properties:
                          module:
                            type: string
                            description: >-
                              A `LobsterModule` in the sink's namespace or, in files, a path such as
                              `./redact.wasm`.
                          config:
                            x-kubernetes-preserve-unknown-fields: true
                            description: Any JSON, handed to the module's `configure`.
                        x-kubernetes-preserve-unknown-fields: true
                    multiline:
                      type: string
                      description: "Joins stack traces, unless the pod's annotation names a preset: `auto`, `java`, `python`, `go`, `dotnet`, `node` or `indented`."
                  x-kubernetes-preserve-unknown-fields: true
              logExportRules:
                type: array
                description: Rules that send matching lines to a destination.
                items:
                  type: object
                  description: Sends matching lines to one destination.
                  properties:
                    name:
                      type: string
                      description: Unique in the sink.
                    description:
                      type: string
                      description: For people.
                    interval:
                      type: string
                      description: "How often to deliver: a Go duration from `5s` (for streams, `1s`) to `1h`."
                    filter:
                      type: object
                      description: Which logs and lines.
                      properties:
                        namespace:
                          type: string
                          description: >-
                            The logs' namespace. The sink's own by default; for administrators, also
                            another or `*`.
                        excludeNamespaces:
                          type: array
                          description: None of these namespaces, in which `*` matches any text. For administrators.
                          items:
                            type: string
                        namespaceLabels:
                          type: array
                          description: >-
                            Namespaces that have all the labels of any one of these maps. For
                            administrators.
                          items:
                            type: object
                            additionalProperties:
                              type: string
                        clusters:
                          type: array
                          description: Any of these clusters.
                          items:
                            type: string
                        labels:
                          type: array
                          description: Pods that have all the labels of any one of these maps.
                          items:
                            type: object
                            additionalProperties:
                              type: string
                        setNames:
                          type: array
                          description: Pods of any of these ReplicaSets, Deployments, StatefulSets, DaemonSets or Jobs.
                          items:
                            type: string
                        pods:
                          type: array
                          description: Any of these pods.
                          items:
                            type: string
                        containers:
                          type: array
                          description: Any of these containers.
                          items:
                            type: string
                        excludeContainers:
                          type: array
                          description: None of these containers, in which `*` matches any text.
                          items:
                            type: string
                        optOut:
                          type: boolean
                          description: "Skips pods with the annotation `lobster.io/exclude: \"true\"`."
                        sources:
                          type: array
                          description: Any of these sources. By default, container output and emptyDir files.
                          items:
                            type: object
                            description: A kind of log, or one log.
                            properties:
                              type:
                                type: string
                                description: "`stdstream` or `emptydir`; for administrators, also `nodefile` or `journald`."
                              path:
                                type: string
                                description: "`volume_file.log` for `emptydir`, a glob for `nodefile`, a unit for `journald`."
                            x-kubernetes-preserve-unknown-fields: true
                        include:
                          type: string
                          description: An RE2 pattern that a line must match.
                        exclude:
                          type: string
                          description: An RE2 pattern that a line must not match.
                      x-kubernetes-preserve-unknown-fields: true
                    modules:
                      type: array
                      description: Run in order after `include` and `exclude`.
                      items:
                        type: object
                        description: One use of a WebAssembly module.
                        properties:
                          module:
                            type: string
                            description: >-
                              A `LobsterModule` in the sink's namespace or, in files, a path such as
                              `./redact.wasm`.
                          config:
                            x-kubernetes-preserve-unknown-fields: true
                            description: Any JSON, handed to the module's `configure`.
                        x-kubernetes-preserve-unknown-fields: true
                    multiline:
                      type: string
                      description: "Joins stack traces, unless the pod's annotation names a preset: `auto`, `java`, `python`, `go`, `dotnet`, `node` or `indented`."
                    format:
                      type: string
                      description: "`raw`, `entry`, `message` or `json`. Buckets and Kafka default to `raw`, and `http` to `json`."
                    enableLogEntryFormat:
                      type: boolean
                      description: "True means `format: entry`."
                    metadata:
                      type: object
                      description: More about each pod, for the formats and destinations that carry it.
                      properties:
                        annotations:
                          type: array
                          description: Of the pod's annotations.
                          items:
                            type: string
                        namespaceLabels:
                          type: array
                          description: Of its namespace's labels.
                          items:
                            type: string
                      x-kubernetes-preserve-unknown-fields: true
                    destinationRef:
                      type: object
                      description: Delivers to a destination that an administrator shares.
                      properties:
                        namespace:
                          type: string
                          description: Its namespace. The sink's own by default.
                        name:
                          type: string
                          description: Its name.
                      x-kubernetes-preserve-unknown-fields: true
                    s3Bucket:
                      type: object
                      description: Delivers to S3 or a compatible store.
                      properties:
                        destination:
                          type: string
                          description: The server's URL; plain HTTP if it has no scheme. AWS itself if omitted.
                        bucketName:
                          type: string
                          description: The bucket.
                        region:
                          type: string
                          description: The region that requests are signed for.
                        accessKey:
                          type: string
                          description: The access key's ID.
                        secretKey:
                          type: string
                          description: The secret access key.
                        sessionToken:
                          type: string
                          description: The token that comes with temporary keys.
                        role:
                          type: object
                          description: A role to assume.
                          properties:
                            arn:
                              type: string
                              description: >-
                                The role's ARN. It is assumed with the rule's keys, or an administrator's with
                                the agent's identity.
                            externalId:
                              type: string
                              description: What the role's trust policy expects as `sts:ExternalId`.
                            destination:
                              type: string
                              description: The URL of the token service. AWS's own for the region if omitted.
                          x-kubernetes-preserve-unknown-fields: true
                        secretRef:
                          type: object
                          description: >-
                            A Secret that holds `accessKey` and `secretKey`, and perhaps `sessionToken` and
                            certificates.
                          properties:
                            name:
                              type: string
                              description: The Secret's name.
                          x-kubernetes-preserve-unknown-fields: true
                        tags:
                          type: object
                          description: At most 10 tags for each object.
                          additionalProperties:
                            type: string
                        checksums:
                          type: boolean
                          description: Whether to send `x-amz-checksum-*` headers. By default, only to AWS itself.
                        serverSideEncryption:
                          type: string
                          description: "`AES256`, `aws:kms` or `aws:kms:dsse`. The bucket's default if omitted, or `aws:kms` with a `kmsKey`."
                        kmsKey:
                          type: string
                          description: The ID, alias or ARN of the KMS key that encrypts each object.
                        storageClass:
                          type: string
                          description: Such as `STANDARD_IA`.
                        addressing:
                          type: string
                          description: "Where the bucket's name goes: `virtual` (the host; the default without `destination`) or `path`."
                        conditionalWrites:
                          type: boolean
                          description: >-
                            False for a store that ignores `If-None-Match`, as Google's does. Every name
                            then holds a hash.
                        caCertificate:
                          type: string
                          description: >-
                            The authority to trust, or the server's own certificate, in PEM. The system's
                            by default.
                        clientCertificate:
                          type: string
                          description: A certificate to show the server, in PEM.
                        clientKey:
                          type: string
                          description: The key of `clientCertificate`, in PEM.
                        insecureSkipVerify:
                          type: boolean
                          description: Accepts any certificate.
                        pathTemplate:
                          type: string
                          description: A Go template for an object's directory, starting with `/`.
                        pathModule:
                          type: object
                          description: A module that gives the directory, in place of `pathTemplate`.
                          properties:
                            module:
                              type: string
                              description: >-
                                A `LobsterModule` in the sink's namespace or, in files, a path such as
                                `./redact.wasm`.
                            config:
                              x-kubernetes-preserve-unknown-fields: true
                              description: Any JSON, handed to the module's `configure`.
                          x-kubernetes-preserve-unknown-fields: true
                        rootPath:
                          type: string
                          description: "Deprecated: the start of the default directory, `/` if omitted."
                        timeLayoutOfSubDirectory:
                          type: string
                          description: "Deprecated: the Go time layout in the default directory, `2006-01` if omitted."
                        shouldEncodeFileName:
                          type: boolean
                          description: Writes `%2B` for each `+` in an object's name.
                        compression:
                          type: string
                          description: "`none` (the default), `gzip` or `zstd`."
                        groupBy:
                          type: string
                          description: "Whose lines share an object: `source` (the default), `namespace` or `rule`."
                      x-kubernetes-preserve-unknown-fields: true
                    basicBucket:
                      type: object
                      description: Delivers by multipart POST.
                      properties:
                        destination:
                          type: string
                          description: >-
                            The URL that the directory and name are added to; plain HTTP if it has no
                            scheme.
                        secretRef:
                          type: object
                          description: A Secret that holds `destination`, and perhaps certificates.
                          properties:
                            name:
                              type: string
                              description: The Secret's name.
                          x-kubernetes-preserve-unknown-fields: true
                        caCertificate:
                          type: string
                          description: >-
                            The authority to trust, or the server's own certificate, in PEM. The system's
                            by default.
                        clientCertificate:
                          type: string
                          description: A certificate to show the server, in PEM.
                        clientKey:
                          type: string
                          description: The key of `clientCertificate`, in PEM.
                        insecureSkipVerify:
                          type: boolean
                          description: Accepts any certificate.
                        pathTemplate:
                          type: string
                          description: A Go template for an object's directory, starting with `/`.
                        pathModule:
                          type: object
                          description: A module that gives the directory, in place of `pathTemplate`.
                          properties:
                            module:
                              type: string
                              description: >-
                                A `LobsterModule` in the sink's namespace or, in files, a path such as
                                `./redact.wasm`.
                            config:
                              x-kubernetes-preserve-unknown-fields: true
                              description: Any JSON, handed to the module's `configure`.
                          x-kubernetes-preserve-unknown-fields: true
                        rootPath:
                          type: string
                          description: "Deprecated: the start of the default directory, `/` if omitted."
                        timeLayoutOfSubDirectory:
                          type: string
                          description: "Deprecated: the Go time layout in the default directory, `2006-01` if omitted."
                        shouldEncodeFileName:
                          type: boolean
                          description: Writes `%2B` for each `+` in an object's name.
                        compression:
                          type: string
                          description: "`none` (the default), `gzip` or `zstd`."
                        groupBy:
                          type: string
                          description: "Whose lines share an object: `source` (the default), `namespace` or `rule`."
                      x-kubernetes-preserve-unknown-fields: true
                    localDirectory:
                      type: object
                      description: Delivers to a folder on the node. For administrators.
                      properties:
                        path:
                          type: string
                          description: The folder. A relative path starts at the agent's working directory.
                        pathTemplate:
                          type: string
                          description: A Go template for an object's directory, starting with `/`.
                        pathModule:
                          type: object
                          description: A module that gives the directory, in place of `pathTemplate`.
                          properties:
                            module:
                              type: string
                              description: >-
                                A `LobsterModule` in the sink's namespace or, in files, a path such as
                                `./redact.wasm`.
                            config:
                              x-kubernetes-preserve-unknown-fields: true
                              description: Any JSON, handed to the module's `configure`.
                          x-kubernetes-preserve-unknown-fields: true
                        rootPath:
                          type: string
                          description: "Deprecated: the start of the default directory, `/` if omitted."
                        timeLayoutOfSubDirectory:
                          type: string
                          description: "Deprecated: the Go time layout in the default directory, `2006-01` if omitted."
                        shouldEncodeFileName:
                          type: boolean
                          description: Writes `%2B` for each `+` in an object's name.
                        compression:
                          type: string
                          description: "`none` (the default), `gzip` or `zstd`."
                        groupBy:
                          type: string
                          description: "Whose lines share an object: `source` (the default), `namespace` or `rule`."
                      x-kubernetes-preserve-unknown-fields: true
                    kafka:
                      type: object
                      description: Delivers to a Kafka topic.
                      properties:
                        brokers:
                          type: array
                          description: Bootstrap servers, each `host:port`.
                          items:
                            type: string
                        topic:
                          type: string
                          description: The topic, or a Go template for it.
                        partition:
                          type: integer
                          description: The partition. 0 and -1 mean any.
                        key:
                          type: string
                          description: The records' key, or a Go template for it.
                        clientId:
                          type: string
                          description: The producer's name, `lobster` by default.
                        idempotent:
                          type: boolean
                          description: Whether to use the idempotent producer.
                        retryMax:
                          type: integer
                          description: How many times the producer retries a request.
                        retryBackoff:
                          type: string
                          description: The wait between retries, a Go duration.
                        compression:
                          type: string
                          description: "`none` (the default), `gzip`, `snappy`, `lz4` or `zstd`."
                        maxRequestBytes:
                          type: integer
                          description: >-
                            No request is larger, and longer lines are cut. For brokers that hang up on a
                            large one.
                        tls:
                          type: object
                          description: Encryption.
                          properties:
                            enable:
                              type: boolean
                              description: Whether to use TLS.
                            caCertificate:
                              type: string
                              description: The authority to trust, in PEM. The system's by default.
                            clientCertificate:
                              type: string
                              description: A certificate to show the brokers, in PEM.
                            clientKey:
                              type: string
                              description: The key of `clientCertificate`, in PEM.
                            insecureSkipVerify:
                              type: boolean
                              description: Accepts any certificate.
                          x-kubernetes-preserve-unknown-fields: true
                        sasl:
                          type: object
                          description: Authentication.
                          properties:
                            enable:
                              type: boolean
                              description: Whether to authenticate.
                            mechanism:
                              type: string
                              description: "`PLAIN`, `SCRAM-SHA-256`, `SCRAM-SHA-512`, `OAUTHBEARER` or `AWS_MSK_IAM`."
                            version:
                              type: integer
                              description: The version of Kafka's SASL protocol.
                            handshake:
                              type: boolean
                              description: Whether to send the SASL handshake first.
                            user:
                              type: string
                              description: The user, for `PLAIN` and SCRAM.
                            password:
                              type: string
                              description: The password, for `PLAIN` and SCRAM.
                            accessToken:
                              type: string
                              description: "Deprecated: a fixed OAuth token."
                            clientId:
                              type: string
                              description: The OAuth client's ID.
                            clientSecret:
                              type: string
                              description: The OAuth client's secret.
                            tokenUrl:
                              type: string
                              description: Where to get OAuth tokens.
                            scopes:
                              type: array
                              description: The OAuth scopes to ask for.
                              items:
                                type: string
                            oAuthType:
                              type: string
                              description: "A variant of the OAuth flow: `UnencodedCredential` or `AuthenzPrincipal`."
                            extensions:
                              type: object
                              description: "For `OAUTHBEARER`: SASL extensions, such as Confluent Cloud's `logicalCluster`."
                              additionalProperties:
                                type: string
                            aws:
                              type: object
                              description: For `AWS_MSK_IAM`.
                              properties:
                                region:
                                  type: string
                                  description: The AWS region.
                                accessKey:
                                  type: string
                                  description: The access key's ID.
                                secretKey:
                                  type: string
                                  description: The secret access key.
                                sessionToken:
                                  type: string
                                  description: The token that comes with temporary keys.
                                role:
                                  type: object
                                  description: A role to assume.
                                  properties:
                                    arn:
                                      type: string
                                      description: >-
                                        The role's ARN. It is assumed with the rule's keys, or an administrator's with
                                        the agent's identity.
                                    externalId:
                                      type: string
                                      description: What the role's trust policy expects as `sts:ExternalId`.
                                    destination:
                                      type: string
                                      description: The URL of the token service. AWS's own for the region if omitted.
                                  x-kubernetes-preserve-unknown-fields: true
                              x-kubernetes-preserve-unknown-fields: true
                          x-kubernetes-preserve-unknown-fields: true
                        secretRef:
                          type: object
                          description: A Secret whose keys replace the `tls` and `sasl` fields of the same names.
                          properties:
                            name:
                              type: string
                              description: The Secret's name.
                          x-kubernetes-preserve-unknown-fields: true
                      x-kubernetes-preserve-unknown-fields: true
                    syslog:
                      type: object
                      description: Delivers to a syslog receiver.
                      properties:
                        address:
                          type: string
                          description: The receiver, as `host:port`.
                        protocol:
                          type: string
                          description: "`tcp` (the default), `tls` or `udp`."
                        standard:
                          type: string
                          description: "The messages' form: `rfc5424` (the default), or `rfc3164` for old receivers."
                        framing:
                          type: string
                          description: "For `tcp` and `tls`: `octetCounting` (the default) or `newline` (the default with `rfc3164`)."
                        facility:
                          type: string
                          description: Such as `user` (the default), `daemon` or `local0`.
                        appName:
                          type: string
                          description: Every message's APP-NAME. The container's name by default.
                        maxMessageBytes:
                          type: integer
                          description: >-
                            Longer messages are cut to this size, header included. 8096 by default, or 1024
                            with `rfc3164`.
                        secretRef:
                          type: object
                          description: A Secret that holds any of `caCertificate`, `clientCertificate` and `clientKey`.
                          properties:
                            name:
                              type: string
                              description: The Secret's name.
                          x-kubernetes-preserve-unknown-fields: true
                        caCertificate:
                          type: string
                          description: >-
                            The authority to trust, or the server's own certificate, in PEM. The system's
                            by default.
                        clientCertificate:
                          type: string
                          description: A certificate to show the server, in PEM.
                        clientKey:
                          type: string
                          description: The key of `clientCertificate`, in PEM.
                        insecureSkipVerify:
                          type: boolean
                          description: Accepts any certificate.
                      x-kubernetes-preserve-unknown-fields: true
                    elasticsearch:
                      type: object
                      description: Delivers to Elasticsearch or OpenSearch.
                      properties:
                        destination:
                          type: string
                          description: The cluster's URL; plain HTTP if it has no scheme.
                        moreDestinations:
                          type: array
                          description: More URLs of the same cluster, which take over when one fails.
                          items:
                            type: string
                        index:
                          type: string
                          description: A Go template for the name of the index or data stream.
                        dataStream:
                          type: boolean
                          description: Whether `index` names a data stream.
                        schema:
                          type: string
                          description: "The documents' fields: `fluentd` (the default, with the text in `log`) or `ecs` (in `message`)."
                        pipeline:
                          type: string
                          description: An ingest pipeline for every document.
                        compression:
                          type: string
                          description: "`none` (the default) or `gzip`."
                        documentIds:
                          type: boolean
                          description: >-
                            Whether documents have ids, which keep a retry from storing them twice. True
                            but for OpenSearch Serverless.
                        headers:
                          type: object
                          description: Headers for every request. Their values are secrets.
                          additionalProperties:
                            type: string
                        aws:
                          type: object
                          description: Signs requests for Amazon OpenSearch Service.
                          properties:
                            region:
                              type: string
                              description: The AWS region.
                            accessKey:
                              type: string
                              description: The access key's ID.
                            secretKey:
                              type: string
                              description: The secret access key.
                            sessionToken:
                              type: string
                              description: The token that comes with temporary keys.
                            role:
                              type: object
                              description: A role to assume.
                              properties:
                                arn:
                                  type: string
                                  description: >-
                                    The role's ARN. It is assumed with the rule's keys, or an administrator's with
                                    the agent's identity.
                                externalId:
                                  type: string
                                  description: What the role's trust policy expects as `sts:ExternalId`.
                                destination:
                                  type: string
                                  description: The URL of the token service. AWS's own for the region if omitted.
                              x-kubernetes-preserve-unknown-fields: true
                          x-kubernetes-preserve-unknown-fields: true
                        awsService:
                          type: string
                          description: "With `aws`: `es` for a domain, or `aoss` for a serverless collection. By default the URL tells."
                        user:
                          type: string
                          description: The user, for basic authentication.
                        password:
                          type: string
                          description: The password, for basic authentication.
                        apiKey:
                          type: string
                          description: An encoded API key, in place of `user` and `password`.
                        secretRef:
                          type: object
                          description: >-
                            A Secret whose keys replace `destination`, credentials and certificates.
                            `header.NAME` gives a header.
                          properties:
                            name:
                              type: string
                              description: The Secret's name.
                          x-kubernetes-preserve-unknown-fields: true
                        caCertificate:
                          type: string
                          description: >-
                            The authority to trust, or the server's own certificate, in PEM. The system's
                            by default.
                        clientCertificate:
                          type: string
                          description: A certificate to show the server, in PEM.
                        clientKey:
                          type: string
                          description: The key of `clientCertificate`, in PEM.
                        insecureSkipVerify:
                          type: boolean
                          description: Accepts any certificate.
                      x-kubernetes-preserve-unknown-fields: true
                    cloudWatch:
                      type: object
                      description: Delivers to Amazon CloudWatch Logs.
                      properties:
                        region:
                          type: string
                          description: The AWS region.
                        logGroup:
                          type: string
                          description: A Go template for the log group's name.
                        logStream:
                          type: string
                          description: A Go template for the log stream's name.
                        destination:
                          type: string
                          description: The service's URL. AWS's own for the region if omitted.
                        accessKey:
                          type: string
                          description: The access key's ID.
                        secretKey:
                          type: string
                          description: The secret access key.
                        sessionToken:
                          type: string
                          description: The token that comes with temporary keys.
                        role:
                          type: object
                          description: A role to assume.
                          properties:
                            arn:
                              type: string
                              description: >-
                                The role's ARN. It is assumed with the rule's keys, or an administrator's with
                                the agent's identity.
                            externalId:
                              type: string
                              description: What the role's trust policy expects as `sts:ExternalId`.
                            destination:
                              type: string
                              description: The URL of the token service. AWS's own for the region if omitted.
                          x-kubernetes-preserve-unknown-fields: true
                        retentionDays:
                          type: integer
                          description: >-
                            How long a log group that the agent creates keeps its events. For ever if
                            omitted.
                        kmsKey:
                          type: string
                          description: The ARN of the KMS key for a log group that the agent creates.
                        secretRef:
                          type: object
                          description: >-
                            A Secret that holds `accessKey` and `secretKey`, and perhaps `sessionToken` and
                            certificates.
                          properties:
                            name:
                              type: string
                              description: The Secret's name.
                          x-kubernetes-preserve-unknown-fields: true
                        caCertificate:
                          type: string
                          description: >-
                            The authority to trust, or the server's own certificate, in PEM. The system's
                            by default.
                        clientCertificate:
                          type: string
                          description: A certificate to show the server, in PEM.
                        clientKey:
                          type: string
                          description: The key of `clientCertificate`, in PEM.
                        insecureSkipVerify:
                          type: boolean
                          description: Accepts any certificate.
                      x-kubernetes-preserve-unknown-fields: true
                    cloudLogging:
                      type: object
                      description: Delivers to Google Cloud Logging.
                      properties:
                        project:
                          type: string
                          description: The project's ID.
                        logName:
                          type: string
                          description: A Go template for the log's ID.
                        destination:
                          type: string
                          description: The service's URL. Google's own if omitted.
                        serviceAccountKey:
                          type: string
                          description: The JSON key of a service account.
                        secretRef:
                          type: object
                          description: A Secret that holds `serviceAccountKey`.
                          properties:
                            name:
                              type: string
                              description: The Secret's name.
                          x-kubernetes-preserve-unknown-fields: true
                        caCertificate:
                          type: string
                          description: >-
                            The authority to trust, or the server's own certificate, in PEM. The system's
                            by default.
                        clientCertificate:
                          type: string
                          description: A certificate to show the server, in PEM.
                        clientKey:
                          type: string
                          description: The key of `clientCertificate`, in PEM.
                        insecureSkipVerify:
                          type: boolean
                          description: Accepts any certificate.
                      x-kubernetes-preserve-unknown-fields: true
                    otlp:
                      type: object
                      description: Delivers by OpenTelemetry's protocol.
                      properties:
                        destination:
                          type: string
                          description: The server's URL; plain HTTP if it has no scheme.
                        protocol:
                          type: string
                          description: "`http` (the default) or `grpc`."
                        compression:
                          type: string
                          description: "`none` (the default), `gzip` or `zstd`."
                        headers:
                          type: object
                          description: More headers for each request. Their values are treated as secrets.
                          additionalProperties:
                            type: string
                        secretRef:
                          type: object
                          description: >-
                            A Secret whose keys replace the fields of the same names. `header.NAME` gives a
                            header.
                          properties:
                            name:
                              type: string
                              description: The Secret's name.
                          x-kubernetes-preserve-unknown-fields: true
                        caCertificate:
                          type: string
                          description: >-
                            The authority to trust, or the server's own certificate, in PEM. The system's
                            by default.
                        clientCertificate:
                          type: string
                          description: A certificate to show the server, in PEM.
                        clientKey:
                          type: string
                          description: The key of `clientCertificate`, in PEM.
                        insecureSkipVerify:
                          type: boolean
                          description: Accepts any certificate.
                      x-kubernetes-preserve-unknown-fields: true
                    loki:
                      type: object
                      description: Delivers to Loki's push API.
                      properties:
                        destination:
                          type: string
                          description: The server's URL; plain HTTP if it has no scheme.
                        tenant:
                          type: string
                          description: A Go template for the tenant, which is sent as `X-Scope-OrgID`.
                        labels:
                          type: object
                          description: >-
                            Stream labels beside the default ones, each a Go template. An empty one removes
                            a default.
                          additionalProperties:
                            type: string
                        user:
                          type: string
                          description: The user, for basic authentication.
                        password:
                          type: string
                          description: The password, for basic authentication.
                        headers:
                          type: object
                          description: More headers for each request. Their values are treated as secrets.
                          additionalProperties:
                            type: string
                        secretRef:
                          type: object
                          description: >-
                            A Secret whose keys replace the fields of the same names. `header.NAME` gives a
                            header.
                          properties:
                            name:
                              type: string
                              description: The Secret's name.
                          x-kubernetes-preserve-unknown-fields: true
                        caCertificate:
                          type: string
                          description: >-
                            The authority to trust, or the server's own certificate, in PEM. The system's
                            by default.
                        clientCertificate:
                          type: string
                          description: A certificate to show the server, in PEM.
                        clientKey:
                          type: string
                          description: The key of `clientCertificate`, in PEM.
                        insecureSkipVerify:
                          type: boolean
                          description: Accepts any certificate.
                      x-kubernetes-preserve-unknown-fields: true
                    splunk:
                      type: object
                      description: Delivers to Splunk's HTTP Event Collector.
                      properties:
                        destination:
                          type: string
                          description: The server's URL; plain HTTP if it has no scheme.
                        token:
                          type: string
                          description: The collector's token.
                        index:
                          type: string
                          description: A Go template for the index. The token's own by default.
                        sourcetype:
                          type: string
                          description: >-
                            A Go template for the source type. `kube:container:` and the container's name
                            by default.
                        headers:
                          type: object
                          description: More headers for each request. Their values are treated as secrets.
                          additionalProperties:
                            type: string
                        secretRef:
                          type: object
                          description: >-
                            A Secret whose keys replace the fields of the same names. `header.NAME` gives a
                            header.
                          properties:
                            name:
                              type: string
                              description: The Secret's name.
                          x-kubernetes-preserve-unknown-fields: true
                        caCertificate:
                          type: string
                          description: >-
                            The authority to trust, or the server's own certificate, in PEM. The system's
                            by default.
                        clientCertificate:
                          type: string
                          description: A certificate to show the server, in PEM.
                        clientKey:
                          type: string
                          description: The key of `clientCertificate`, in PEM.
                        insecureSkipVerify:
                          type: boolean
                          description: Accepts any certificate.
                      x-kubernetes-preserve-unknown-fields: true
                    http:
                      type: object
                      description: Delivers records by POST.
                      properties:
                        destination:
                          type: string
                          description: The server's URL; plain HTTP if it has no scheme.
                        body:
                          type: string
                          description: "`lines` (the default) for one record a line, or `array` for a JSON array."
                        maxLines:
                          type: integer
                          description: The most records in a request. 5000 by default.
                        maxBytes:
                          type: integer
                          description: The most bytes in a request before compression. 4194304 by default.
                        compression:
                          type: string
                          description: "`none` (the default), `gzip` or `zstd`."
                        user:
                          type: string
                          description: The user, for basic authentication.
                        password:
                          type: string
                          description: The password, for basic authentication.
                        headers:
                          type: object
                          description: More headers for each request. Their values are treated as secrets.
                          additionalProperties:
                            type: string
                        secretRef:
                          type: object
                          description: >-
                            A Secret whose keys replace the fields of the same names. `header.NAME` gives a
                            header.
                          properties:
                            name:
                              type: string
                              description: The Secret's name.
                          x-kubernetes-preserve-unknown-fields: true
                        caCertificate:
                          type: string
                          description: >-
                            The authority to trust, or the server's own certificate, in PEM. The system's
                            by default.
                        clientCertificate:
                          type: string
                          description: A certificate to show the server, in PEM.
                        clientKey:
                          type: string
                          description: The key of `clientCertificate`, in PEM.
                        insecureSkipVerify:
                          type: boolean
                          description: Accepts any certificate.
                      x-kubernetes-preserve-unknown-fields: true
                  x-kubernetes-preserve-unknown-fields: true
              limit:
                type: integer
                description: Has no effect, as in Lobster.
              timezone:
                type: string
                description: >-
                  The IANA zone of times in object names and directories. The agent's own by
                  default.
          status:
            type: object
            description: What the operator found.
            properties:
              init:
                type: string
                description: "`failed` if anything has an error, else `succeeded`."
              observedGeneration:
                type: integer
                description: The `metadata.generation` that was validated.
              conditions:
                type: array
                description: The operator writes `Ready`, and leaves others alone.
                items:
                  type: object
                  properties:
                    type:
                      type: string
                      description: What the condition is about.
                    status:
                      type: string
                      description: "`True`, `False` or `Unknown`."
                    reason:
                      type: string
                      description: One word, for programs.
                    message:
                      type: string
                      description: Each problem's field, cause and mend.
                    lastTransitionTime:
                      type: string
                      description: When `status` last changed.
                    observedGeneration:
                      type: integer
                      description: The `metadata.generation` that this describes.
              ruleStarts:
                type: object
                description: >-
                  For each export rule, the time from which an agent that has no position for it
                  exports.
                additionalProperties:
                  type: string
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: lobstermodules.lobster.io
spec:
  group: lobster.io
  names:
    kind: LobsterModule
    listKind: LobsterModuleList
    plural: lobstermodules
    singular: lobstermodule
  scope: Namespaced
  versions:
  - name: v1
    served: true
    storage: true
    subresources:
      status: {}
    additionalPrinterColumns:
    - name: Digest
      type: string
      jsonPath: .spec.sha256
      priority: 1
    - name: Ready
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].status
    - name: Reason
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].reason
    - name: Age
      type: date
      jsonPath: .metadata.creationTimestamp
    - name: Message
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].message
      priority: 1
    schema:
      openAPIV3Schema:
        type: object
        description: A WebAssembly component that the rules of its namespace may name.
        properties:
          apiVersion:
            type: string
          kind:
            type: string
          metadata:
            type: object
          spec:
            type: object
            description: A digest, and exactly one of `inline`, `image` and `url`.
            properties:
              inline:
                type: string
                description: The component, compressed with gzip, in base64.
              image:
                type: string
                description: An OCI reference.
              pullSecret:
                type: object
                description: A `kubernetes.io/dockerconfigjson` Secret with a login for `image`.
                properties:
                  name:
                    type: string
                    description: The Secret's name.
              url:
                type: string
                description: An HTTP or HTTPS URL.
              sha256:
                type: string
                description: The SHA-256 of the uncompressed component, in hex.
          status:
            type: object
            description: What the operator found.
            properties:
              init:
                type: string
                description: "`failed` if anything has an error, else `succeeded`."
              observedGeneration:
                type: integer
                description: The `metadata.generation` that was validated.
              conditions:
                type: array
                description: The operator writes `Ready`, and leaves others alone.
                items:
                  type: object
                  properties:
                    type:
                      type: string
                      description: What the condition is about.
                    status:
                      type: string
                      description: "`True`, `False` or `Unknown`."
                    reason:
                      type: string
                      description: One word, for programs.
                    message:
                      type: string
                      description: Each problem's field, cause and mend.
                    lastTransitionTime:
                      type: string
                      description: When `status` last changed.
                    observedGeneration:
                      type: integer
                      description: The `metadata.generation` that this describes.
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: lobsterdestinations.lobster.io
spec:
  group: lobster.io
  names:
    kind: LobsterDestination
    listKind: LobsterDestinationList
    plural: lobsterdestinations
    singular: lobsterdestination
  scope: Namespaced
  versions:
  - name: v1
    served: true
    storage: true
    subresources:
      status: {}
    additionalPrinterColumns:
    - name: Namespaces
      type: string
      jsonPath: .spec.allowedNamespaces
    - name: Ready
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].status
    - name: Reason
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].reason
    - name: Age
      type: date
      jsonPath: .metadata.creationTimestamp
    - name: Message
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].message
      priority: 1
    schema:
      openAPIV3Schema:
        type: object
        description: >-
          A destination in an administrator's namespace, which other namespaces' rules
          may name.
        properties:
          apiVersion:
            type: string
          kind:
            type: string
          metadata:
            type: object
          spec:
            type: object
            description: One destination, and who may use it.
            properties:
              description:
                type: string
                description: For people.
              allowedNamespaces:
                type: array
                description: The namespaces whose sinks may use it. `*` matches any text.
                items:
                  type: string
              allowedNamespaceLabels:
                type: array
                description: Also namespaces that have all the labels of any one of these maps.
                items:
                  type: object
                  additionalProperties:
                    type: string
              format:
                type: string
                description: "`raw`, `entry`, `message` or `json`, for every rule. By default each rule chooses."
              secretRef:
                type: object
                description: The same as the destination's own `secretRef`.
                properties:
                  name:
                    type: string
                    description: The Secret's name.
                x-kubernetes-preserve-unknown-fields: true
              s3Bucket:
                type: object
                description: Delivers to S3 or a compatible store.
                properties:
                  destination:
                    type: string
                    description: The server's URL; plain HTTP if it has no scheme. AWS itself if omitted.
                  bucketName:
                    type: string
                    description: The bucket.
                  region:
                    type: string
                    description: The region that requests are signed for.
                  accessKey:
                    type: string
                    description: The access key's ID.
                  secretKey:
                    type: string
                    description: The secret access key.
                  sessionToken:
                    type: string
                    description: The token that comes with temporary keys.
                  role:
                    type: object
                    description: A role to assume.
                    properties:
                      arn:
                        type: string
                        description: >-
                          The role's ARN. It is assumed with the rule's keys, or an administrator's with
                          the agent's identity.
                      externalId:
                        type: string
                        description: What the role's trust policy expects as `sts:ExternalId`.
                      destination:
                        type: string
                        description: The URL of the token service. AWS's own for the region if omitted.
                    x-kubernetes-preserve-unknown-fields: true
                  secretRef:
                    type: object
                    description: >-
                      A Secret that holds `accessKey` and `secretKey`, and perhaps `sessionToken` and
                      certificates.
                    properties:
                      name:
                        type: string
                        description: The Secret's name.
                    x-kubernetes-preserve-unknown-fields: true
                  tags:
                    type: object
                    description: At most 10 tags for each object.
                    additionalProperties:
                      type: string
                  checksums:
                    type: boolean
                    description: Whether to send `x-amz-checksum-*` headers. By default, only to AWS itself.
                  serverSideEncryption:
                    type: string
                    description: "`AES256`, `aws:kms` or `aws:kms:dsse`. The bucket's default if omitted, or `aws:kms` with a `kmsKey`."
                  kmsKey:
                    type: string
                    description: The ID, alias or ARN of the KMS key that encrypts each object.
                  storageClass:
                    type: string
                    description: Such as `STANDARD_IA`.
                  addressing:
                    type: string
                    description: "Where the bucket's name goes: `virtual` (the host; the default without `destination`) or `path`."
                  conditionalWrites:
                    type: boolean
                    description: >-
                      False for a store that ignores `If-None-Match`, as Google's does. Every name
                      then holds a hash.
                  caCertificate:
                    type: string
                    description: >-
                      The authority to trust, or the server's own certificate, in PEM. The system's
                      by default.
                  clientCertificate:
                    type: string
                    description: A certificate to show the server, in PEM.
                  clientKey:
                    type: string
                    description: The key of `clientCertificate`, in PEM.
                  insecureSkipVerify:
                    type: boolean
                    description: Accepts any certificate.
                  pathTemplate:
                    type: string
                    description: A Go template for an object's directory, starting with `/`.
                  pathModule:
                    type: object
                    description: A module that gives the directory, in place of `pathTemplate`.
                    properties:
                      module:
                        type: string
                        description: >-
                          A `LobsterModule` in the sink's namespace or, in files, a path such as
                          `./redact.wasm`.
                      config:
                        x-kubernetes-preserve-unknown-fields: true
                        description: Any JSON, handed to the module's `configure`.
                    x-kubernetes-preserve-unknown-fields: true
                  rootPath:
                    type: string
                    description: "Deprecated: the start of the default directory, `/` if omitted."
                  timeLayoutOfSubDirectory:
                    type: string
                    description: "Deprecated: the Go time layout in the default directory, `2006-01` if omitted."
                  shouldEncodeFileName:
                    type: boolean
                    description: Writes `%2B` for each `+` in an object's name.
                  compression:
                    type: string
                    description: "`none` (the default), `gzip` or `zstd`."
                  groupBy:
                    type: string
                    description: "Whose lines share an object: `source` (the default), `namespace` or `rule`."
                x-kubernetes-preserve-unknown-fields: true
              basicBucket:
                type: object
                description: Delivers by multipart POST.
                properties:
                  destination:
                    type: string
                    description: >-
                      The URL that the directory and name are added to; plain HTTP if it has no
                      scheme.
                  secretRef:
                    type: object
                    description: A Secret that holds `destination`, and perhaps certificates.
                    properties:
                      name:
                        type: string
                        description: The Secret's name.
                    x-kubernetes-preserve-unknown-fields: true
                  caCertificate:
                    type: string
                    description: >-
                      The authority to trust, or the server's own certificate, in PEM. The system's
                      by default.
                  clientCertificate:
                    type: string
                    description: A certificate to show the server, in PEM.
                  clientKey:
                    type: string
                    description: The key of `clientCertificate`, in PEM.
                  insecureSkipVerify:
                    type: boolean
                    description: Accepts any certificate.
                  pathTemplate:
                    type: string
                    description: A Go template for an object's directory, starting with `/`.
                  pathModule:
                    type: object
                    description: A module that gives the directory, in place of `pathTemplate`.
                    properties:
                      module:
                        type: string
                        description: >-
                          A `LobsterModule` in the sink's namespace or, in files, a path such as
                          `./redact.wasm`.
                      config:
                        x-kubernetes-preserve-unknown-fields: true
                        description: Any JSON, handed to the module's `configure`.
                    x-kubernetes-preserve-unknown-fields: true
                  rootPath:
                    type: string
                    description: "Deprecated: the start of the default directory, `/` if omitted."
                  timeLayoutOfSubDirectory:
                    type: string
                    description: "Deprecated: the Go time layout in the default directory, `2006-01` if omitted."
                  shouldEncodeFileName:
                    type: boolean
                    description: Writes `%2B` for each `+` in an object's name.
                  compression:
                    type: string
                    description: "`none` (the default), `gzip` or `zstd`."
                  groupBy:
                    type: string
                    description: "Whose lines share an object: `source` (the default), `namespace` or `rule`."
                x-kubernetes-preserve-unknown-fields: true
              localDirectory:
                type: object
                description: Delivers to a folder on the node. For administrators.
                properties:
                  path:
                    type: string
                    description: The folder. A relative path starts at the agent's working directory.
                  pathTemplate:
                    type: string
                    description: A Go template for an object's directory, starting with `/`.
                  pathModule:
                    type: object
                    description: A module that gives the directory, in place of `pathTemplate`.
                    properties:
                      module:
                        type: string
                        description: >-
                          A `LobsterModule` in the sink's namespace or, in files, a path such as
                          `./redact.wasm`.
                      config:
                        x-kubernetes-preserve-unknown-fields: true
                        description: Any JSON, handed to the module's `configure`.
                    x-kubernetes-preserve-unknown-fields: true
                  rootPath:
                    type: string
                    description: "Deprecated: the start of the default directory, `/` if omitted."
                  timeLayoutOfSubDirectory:
                    type: string
                    description: "Deprecated: the Go time layout in the default directory, `2006-01` if omitted."
                  shouldEncodeFileName:
                    type: boolean
                    description: Writes `%2B` for each `+` in an object's name.
                  compression:
                    type: string
                    description: "`none` (the default), `gzip` or `zstd`."
                  groupBy:
                    type: string
                    description: "Whose lines share an object: `source` (the default), `namespace` or `rule`."
                x-kubernetes-preserve-unknown-fields: true
              kafka:
                type: object
                description: Delivers to a Kafka topic.
                properties:
                  brokers:
                    type: array
                    description: Bootstrap servers, each `host:port`.
                    items:
                      type: string
                  topic:
                    type: string
                    description: The topic, or a Go template for it.
                  partition:
                    type: integer
                    description: The partition. 0 and -1 mean any.
                  key:
                    type: string
                    description: The records' key, or a Go template for it.
                  clientId:
                    type: string
                    description: The producer's name, `lobster` by default.
                  idempotent:
                    type: boolean
                    description: Whether to use the idempotent producer.
                  retryMax:
                    type: integer
                    description: How many times the producer retries a request.
                  retryBackoff:
                    type: string
                    description: The wait between retries, a Go duration.
                  compression:
                    type: string
                    description: "`none` (the default), `gzip`, `snappy`, `lz4` or `zstd`."
                  maxRequestBytes:
                    type: integer
                    description: >-
                      No request is larger, and longer lines are cut. For brokers that hang up on a
                      large one.
                  tls:
                    type: object
                    description: Encryption.
                    properties:
                      enable:
                        type: boolean
                        description: Whether to use TLS.
                      caCertificate:
                        type: string
                        description: The authority to trust, in PEM. The system's by default.
                      clientCertificate:
                        type: string
                        description: A certificate to show the brokers, in PEM.
                      clientKey:
                        type: string
                        description: The key of `clientCertificate`, in PEM.
                      insecureSkipVerify:
                        type: boolean
                        description: Accepts any certificate.
                    x-kubernetes-preserve-unknown-fields: true
                  sasl:
                    type: object
                    description: Authentication.
                    properties:
                      enable:
                        type: boolean
                        description: Whether to authenticate.
                      mechanism:
                        type: string
                        description: "`PLAIN`, `SCRAM-SHA-256`, `SCRAM-SHA-512`, `OAUTHBEARER` or `AWS_MSK_IAM`."
                      version:
                        type: integer
                        description: The version of Kafka's SASL protocol.
                      handshake:
                        type: boolean
                        description: Whether to send the SASL handshake first.
                      user:
                        type: string
                        description: The user, for `PLAIN` and SCRAM.
                      password:
                        type: string
                        description: The password, for `PLAIN` and SCRAM.
                      accessToken:
                        type: string
                        description: "Deprecated: a fixed OAuth token."
                      clientId:
                        type: string
                        description: The OAuth client's ID.
                      clientSecret:
                        type: string
                        description: The OAuth client's secret.
                      tokenUrl:
                        type: string
                        description: Where to get OAuth tokens.
                      scopes:
                        type: array
                        description: The OAuth scopes to ask for.
                        items:
                          type: string
                      oAuthType:
                        type: string
                        description: "A variant of the OAuth flow: `UnencodedCredential` or `AuthenzPrincipal`."
                      extensions:
                        type: object
                        description: "For `OAUTHBEARER`: SASL extensions, such as Confluent Cloud's `logicalCluster`."
                        additionalProperties:
                          type: string
                      aws:
                        type: object
                        description: For `AWS_MSK_IAM`.
                        properties:
                          region:
                            type: string
                            description: The AWS region.
                          accessKey:
                            type: string
                            description: The access key's ID.
                          secretKey:
                            type: string
                            description: The secret access key.
                          sessionToken:
                            type: string
                            description: The token that comes with temporary keys.
                          role:
                            type: object
                            description: A role to assume.
                            properties:
                              arn:
                                type: string
                                description: >-
                                  The role's ARN. It is assumed with the rule's keys, or an administrator's with
                                  the agent's identity.
                              externalId:
                                type: string
                                description: What the role's trust policy expects as `sts:ExternalId`.
                              destination:
                                type: string
                                description: The URL of the token service. AWS's own for the region if omitted.
                            x-kubernetes-preserve-unknown-fields: true
                        x-kubernetes-preserve-unknown-fields: true
                    x-kubernetes-preserve-unknown-fields: true
                  secretRef:
                    type: object
                    description: A Secret whose keys replace the `tls` and `sasl` fields of the same names.
                    properties:
                      name:
                        type: string
                        description: The Secret's name.
                    x-kubernetes-preserve-unknown-fields: true
                x-kubernetes-preserve-unknown-fields: true
              syslog:
                type: object
                description: Delivers to a syslog receiver.
                properties:
                  address:
                    type: string
                    description: The receiver, as `host:port`.
                  protocol:
                    type: string
                    description: "`tcp` (the default), `tls` or `udp`."
                  standard:
                    type: string
                    description: "The messages' form: `rfc5424` (the default), or `rfc3164` for old receivers."
                  framing:
                    type: string
                    description: "For `tcp` and `tls`: `octetCounting` (the default) or `newline` (the default with `rfc3164`)."
                  facility:
                    type: string
                    description: Such as `user` (the default), `daemon` or `local0`.
                  appName:
                    type: string
                    description: Every message's APP-NAME. The container's name by default.
                  maxMessageBytes:
                    type: integer
                    description: >-
                      Longer messages are cut to this size, header included. 8096 by default, or 1024
                      with `rfc3164`.
                  secretRef:
                    type: object
                    description: A Secret that holds any of `caCertificate`, `clientCertificate` and `clientKey`.
                    properties:
                      name:
                        type: string
                        description: The Secret's name.
                    x-kubernetes-preserve-unknown-fields: true
                  caCertificate:
                    type: string
                    description: >-
                      The authority to trust, or the server's own certificate, in PEM. The system's
                      by default.
                  clientCertificate:
                    type: string
                    description: A certificate to show the server, in PEM.
                  clientKey:
                    type: string
                    description: The key of `clientCertificate`, in PEM.
                  insecureSkipVerify:
                    type: boolean
                    description: Accepts any certificate.
                x-kubernetes-preserve-unknown-fields: true
              elasticsearch:
                type: object
                description: Delivers to Elasticsearch or OpenSearch.
                properties:
                  destination:
                    type: string
                    description: The cluster's URL; plain HTTP if it has no scheme.
                  moreDestinations:
                    type: array
                    description: More URLs of the same cluster, which take over when one fails.
                    items:
                      type: string
                  index:
                    type: string
                    description: A Go template for the name of the index or data stream.
                  dataStream:
                    type: boolean
                    description: Whether `index` names a data stream.
                  schema:
                    type: string
                    description: "The documents' fields: `fluentd` (the default, with the text in `log`) or `ecs` (in `message`)."
                  pipeline:
                    type: string
                    description: An ingest pipeline for every document.
                  compression:
                    type: string
                    description: "`none` (the default) or `gzip`."
                  documentIds:
                    type: boolean
                    description: >-
                      Whether documents have ids, which keep a retry from storing them twice. True
                      but for OpenSearch Serverless.
                  headers:
                    type: object
                    description: Headers for every request. Their values are secrets.
                    additionalProperties:
                      type: string
                  aws:
                    type: object
                    description: Signs requests for Amazon OpenSearch Service.
                    properties:
                      region:
                        type: string
                        description: The AWS region.
                      accessKey:
                        type: string
                        description: The access key's ID.
                      secretKey:
                        type: string
                        description: The secret access key.
                      sessionToken:
                        type: string
                        description: The token that comes with temporary keys.
                      role:
                        type: object
                        description: A role to assume.
                        properties:
                          arn:
                            type: string
                            description: >-
                              The role's ARN. It is assumed with the rule's keys, or an administrator's with
                              the agent's identity.
                          externalId:
                            type: string
                            description: What the role's trust policy expects as `sts:ExternalId`.
                          destination:
                            type: string
                            description: The URL of the token service. AWS's own for the region if omitted.
                        x-kubernetes-preserve-unknown-fields: true
                    x-kubernetes-preserve-unknown-fields: true
                  awsService:
                    type: string
                    description: "With `aws`: `es` for a domain, or `aoss` for a serverless collection. By default the URL tells."
                  user:
                    type: string
                    description: The user, for basic authentication.
                  password:
                    type: string
                    description: The password, for basic authentication.
                  apiKey:
                    type: string
                    description: An encoded API key, in place of `user` and `password`.
                  secretRef:
                    type: object
                    description: >-
                      A Secret whose keys replace `destination`, credentials and certificates.
                      `header.NAME` gives a header.
                    properties:
                      name:
                        type: string
                        description: The Secret's name.
                    x-kubernetes-preserve-unknown-fields: true
                  caCertificate:
                    type: string
                    description: >-
                      The authority to trust, or the server's own certificate, in PEM. The system's
                      by default.
                  clientCertificate:
                    type: string
                    description: A certificate to show the server, in PEM.
                  clientKey:
                    type: string
                    description: The key of `clientCertificate`, in PEM.
                  insecureSkipVerify:
                    type: boolean
                    description: Accepts any certificate.
                x-kubernetes-preserve-unknown-fields: true
              cloudWatch:
                type: object
                description: Delivers to Amazon CloudWatch Logs.
                properties:
                  region:
                    type: string
                    description: The AWS region.
                  logGroup:
                    type: string
                    description: A Go template for the log group's name.
                  logStream:
                    type: string
                    description: A Go template for the log stream's name.
                  destination:
                    type: string
                    description: The service's URL. AWS's own for the region if omitted.
                  accessKey:
                    type: string
                    description: The access key's ID.
                  secretKey:
                    type: string
                    description: The secret access key.
                  sessionToken:
                    type: string
                    description: The token that comes with temporary keys.
                  role:
                    type: object
                    description: A role to assume.
                    properties:
                      arn:
                        type: string
                        description: >-
                          The role's ARN. It is assumed with the rule's keys, or an administrator's with
                          the agent's identity.
                      externalId:
                        type: string
                        description: What the role's trust policy expects as `sts:ExternalId`.
                      destination:
                        type: string
                        description: The URL of the token service. AWS's own for the region if omitted.
                    x-kubernetes-preserve-unknown-fields: true
                  retentionDays:
                    type: integer
                    description: >-
                      How long a log group that the agent creates keeps its events. For ever if
                      omitted.
                  kmsKey:
                    type: string
                    description: The ARN of the KMS key for a log group that the agent creates.
                  secretRef:
                    type: object
                    description: >-
                      A Secret that holds `accessKey` and `secretKey`, and perhaps `sessionToken` and
                      certificates.
                    properties:
                      name:
                        type: string
                        description: The Secret's name.
                    x-kubernetes-preserve-unknown-fields: true
                  caCertificate:
                    type: string
                    description: >-
                      The authority to trust, or the server's own certificate, in PEM. The system's
                      by default.
                  clientCertificate:
                    type: string
                    description: A certificate to show the server, in PEM.
                  clientKey:
                    type: string
                    description: The key of `clientCertificate`, in PEM.
                  insecureSkipVerify:
                    type: boolean
                    description: Accepts any certificate.
                x-kubernetes-preserve-unknown-fields: true
              cloudLogging:
                type: object
                description: Delivers to Google Cloud Logging.
                properties:
                  project:
                    type: string
                    description: The project's ID.
                  logName:
                    type: string
                    description: A Go template for the log's ID.
                  destination:
                    type: string
                    description: The service's URL. Google's own if omitted.
                  serviceAccountKey:
                    type: string
                    description: The JSON key of a service account.
                  secretRef:
                    type: object
                    description: A Secret that holds `serviceAccountKey`.
                    properties:
                      name:
                        type: string
                        description: The Secret's name.
                    x-kubernetes-preserve-unknown-fields: true
                  caCertificate:
                    type: string
                    description: >-
                      The authority to trust, or the server's own certificate, in PEM. The system's
                      by default.
                  clientCertificate:
                    type: string
                    description: A certificate to show the server, in PEM.
                  clientKey:
                    type: string
                    description: The key of `clientCertificate`, in PEM.
                  insecureSkipVerify:
                    type: boolean
                    description: Accepts any certificate.
                x-kubernetes-preserve-unknown-fields: true
              otlp:
                type: object
                description: Delivers by OpenTelemetry's protocol.
                properties:
                  destination:
                    type: string
                    description: The server's URL; plain HTTP if it has no scheme.
                  protocol:
                    type: string
                    description: "`http` (the default) or `grpc`."
                  compression:
                    type: string
                    description: "`none` (the default), `gzip` or `zstd`."
                  headers:
                    type: object
                    description: More headers for each request. Their values are treated as secrets.
                    additionalProperties:
                      type: string
                  secretRef:
                    type: object
                    description: >-
                      A Secret whose keys replace the fields of the same names. `header.NAME` gives a
                      header.
                    properties:
                      name:
                        type: string
                        description: The Secret's name.
                    x-kubernetes-preserve-unknown-fields: true
                  caCertificate:
                    type: string
                    description: >-
                      The authority to trust, or the server's own certificate, in PEM. The system's
                      by default.
                  clientCertificate:
                    type: string
                    description: A certificate to show the server, in PEM.
                  clientKey:
                    type: string
                    description: The key of `clientCertificate`, in PEM.
                  insecureSkipVerify:
                    type: boolean
                    description: Accepts any certificate.
                x-kubernetes-preserve-unknown-fields: true
              loki:
                type: object
                description: Delivers to Loki's push API.
                properties:
                  destination:
                    type: string
                    description: The server's URL; plain HTTP if it has no scheme.
                  tenant:
                    type: string
                    description: A Go template for the tenant, which is sent as `X-Scope-OrgID`.
                  labels:
                    type: object
                    description: >-
                      Stream labels beside the default ones, each a Go template. An empty one removes
                      a default.
                    additionalProperties:
                      type: string
                  user:
                    type: string
                    description: The user, for basic authentication.
                  password:
                    type: string
                    description: The password, for basic authentication.
                  headers:
                    type: object
                    description: More headers for each request. Their values are treated as secrets.
                    additionalProperties:
                      type: string
                  secretRef:
                    type: object
                    description: >-
                      A Secret whose keys replace the fields of the same names. `header.NAME` gives a
                      header.
                    properties:
                      name:
                        type: string
                        description: The Secret's name.
                    x-kubernetes-preserve-unknown-fields: true
                  caCertificate:
                    type: string
                    description: >-
                      The authority to trust, or the server's own certificate, in PEM. The system's
                      by default.
                  clientCertificate:
                    type: string
                    description: A certificate to show the server, in PEM.
                  clientKey:
                    type: string
                    description: The key of `clientCertificate`, in PEM.
                  insecureSkipVerify:
                    type: boolean
                    description: Accepts any certificate.
                x-kubernetes-preserve-unknown-fields: true
              splunk:
                type: object
                description: Delivers to Splunk's HTTP Event Collector.
                properties:
                  destination:
                    type: string
                    description: The server's URL; plain HTTP if it has no scheme.
                  token:
                    type: string
                    description: The collector's token.
                  index:
                    type: string
                    description: A Go template for the index. The token's own by default.
                  sourcetype:
                    type: string
                    description: >-
                      A Go template for the source type. `kube:container:` and the container's name
                      by default.
                  headers:
                    type: object
                    description: More headers for each request. Their values are treated as secrets.
                    additionalProperties:
                      type: string
                  secretRef:
                    type: object
                    description: >-
                      A Secret whose keys replace the fields of the same names. `header.NAME` gives a
                      header.
                    properties:
                      name:
                        type: string
                        description: The Secret's name.
                    x-kubernetes-preserve-unknown-fields: true
                  caCertificate:
                    type: string
                    description: >-
                      The authority to trust, or the server's own certificate, in PEM. The system's
                      by default.
                  clientCertificate:
                    type: string
                    description: A certificate to show the server, in PEM.
                  clientKey:
                    type: string
                    description: The key of `clientCertificate`, in PEM.
                  insecureSkipVerify:
                    type: boolean
                    description: Accepts any certificate.
                x-kubernetes-preserve-unknown-fields: true
              http:
                type: object
                description: Delivers records by POST.
                properties:
                  destination:
                    type: string
                    description: The server's URL; plain HTTP if it has no scheme.
                  body:
                    type: string
                    description: "`lines` (the default) for one record a line, or `array` for a JSON array."
                  maxLines:
                    type: integer
                    description: The most records in a request. 5000 by default.
                  maxBytes:
                    type: integer
                    description: The most bytes in a request before compression. 4194304 by default.
                  compression:
                    type: string
                    description: "`none` (the default), `gzip` or `zstd`."
                  user:
                    type: string
                    description: The user, for basic authentication.
                  password:
                    type: string
                    description: The password, for basic authentication.
                  headers:
                    type: object
                    description: More headers for each request. Their values are treated as secrets.
                    additionalProperties:
                      type: string
                  secretRef:
                    type: object
                    description: >-
                      A Secret whose keys replace the fields of the same names. `header.NAME` gives a
                      header.
                    properties:
                      name:
                        type: string
                        description: The Secret's name.
                    x-kubernetes-preserve-unknown-fields: true
                  caCertificate:
                    type: string
                    description: >-
                      The authority to trust, or the server's own certificate, in PEM. The system's
                      by default.
                  clientCertificate:
                    type: string
                    description: A certificate to show the server, in PEM.
                  clientKey:
                    type: string
                    description: The key of `clientCertificate`, in PEM.
                  insecureSkipVerify:
                    type: boolean
                    description: Accepts any certificate.
                x-kubernetes-preserve-unknown-fields: true
            x-kubernetes-preserve-unknown-fields: true
          status:
            type: object
            description: What the operator found.
            properties:
              init:
                type: string
                description: "`failed` if anything has an error, else `succeeded`."
              observedGeneration:
                type: integer
                description: The `metadata.generation` that was validated.
              conditions:
                type: array
                description: The operator writes `Ready`, and leaves others alone.
                items:
                  type: object
                  properties:
                    type:
                      type: string
                      description: What the condition is about.
                    status:
                      type: string
                      description: "`True`, `False` or `Unknown`."
                    reason:
                      type: string
                      description: One word, for programs.
                    message:
                      type: string
                      description: Each problem's field, cause and mend.
                    lastTransitionTime:
                      type: string
                      description: When `status` last changed.
                    observedGeneration:
                      type: integer
                      description: The `metadata.generation` that this describes.
