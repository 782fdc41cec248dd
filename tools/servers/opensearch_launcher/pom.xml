<?xml version="1.0" encoding="UTF-8"?>
<!-- Only lists the jars to download. The caller sets opensearch.version. -->
<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>
  <groupId>nefertari</groupId>
  <artifactId>opensearch-launcher</artifactId>
  <version>1</version>
  <packaging>pom</packaging>

  <dependencies>
    <dependency>
      <groupId>org.opensearch</groupId>
      <artifactId>opensearch</artifactId>
      <version>${opensearch.version}</version>
    </dependency>
    <dependency>
      <groupId>org.opensearch.plugin</groupId>
      <artifactId>transport-netty4-client</artifactId>
      <version>${opensearch.version}</version>
    </dependency>
    <!-- OpenSearch calls the rest optional, but does not start without them. -->
    <dependency>
      <groupId>org.apache.logging.log4j</groupId>
      <artifactId>log4j-core</artifactId>
      <version>2.25.4</version>
    </dependency>
    <dependency>
      <groupId>org.locationtech.spatial4j</groupId>
      <artifactId>spatial4j</artifactId>
      <version>0.7</version>
    </dependency>
    <dependency>
      <groupId>org.locationtech.jts</groupId>
      <artifactId>jts-core</artifactId>
      <version>1.15.0</version>
    </dependency>
  </dependencies>

  <profiles>
    <!-- Vector search. The plugin for version 3 needs gRPC jars that Maven Central lacks. -->
    <profile>
      <id>2</id>
      <dependencies>
        <dependency>
          <groupId>org.opensearch.plugin</groupId>
          <artifactId>opensearch-knn</artifactId>
          <version>2.19.1.0</version>
          <type>zip</type>
        </dependency>
        <dependency>
          <groupId>org.opensearch.plugin</groupId>
          <artifactId>opensearch-scripting-painless-spi</artifactId>
          <version>${opensearch.version}</version>
        </dependency>
      </dependencies>
    </profile>
    <profile>
      <id>3</id>
    </profile>
  </profiles>
</project>
